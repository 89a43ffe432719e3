"""The public interface has real types, and they resolve at run time."""

import inspect
import subprocess
import sys
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import jsonargparse
import pytest
import torch

import omnitorch as ot
from tests.test_released_interface import public_objects


def public_functions():
    """Each of our functions, constructors and methods once, however many classes inherit it."""
    found = {}
    for path, target in public_objects():
        function = target.__init__ if inspect.isclass(target) else getattr(target, "fget", target)
        function = inspect.unwrap(getattr(function, "__func__", function))
        if inspect.isfunction(function) and function.__module__.startswith("omnitorch"):
            found.setdefault(function, path)
    return found


def says_nothing(hint):
    """`Any` or `object`, alone or in a union."""
    is_union = get_origin(hint) in (Union, UnionType)
    return hint in (Any, object) or (is_union and any(map(says_nothing, get_args(hint))))


def untyped(function):
    """For each parameter, whether its annotation is missing or admits everything."""
    hints = get_type_hints(function)
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return {name: says_nothing(hints.get(name, Any)) for name in names}


def test_at_most_a_tenth_of_the_public_parameters_are_untyped():
    verdicts = {
        f"{path}({name})": verdict
        for function, path in public_functions().items()
        for name, verdict in untyped(function).items()
    }
    vague = [parameter for parameter, verdict in verdicts.items() if verdict]
    assert len(verdicts) > 300
    assert len(vague) <= len(verdicts) / 10, vague


def test_each_way_of_saying_nothing_is_counted():
    def function(a, b: Any, c: Any | None, d: object, e: list[Any], f: int | None): ...

    assert [name for name, verdict in untyped(function).items() if verdict] == list("abcd")


@pytest.mark.parametrize("name", ot.typing.__all__)
def test_an_alias_resolves_in_a_users_module_and_is_not_any(name):
    def function(value: getattr(ot.typing, name)): ...

    assert untyped(function) == {"value": False}


def test_the_types_load_no_training_table_or_plotting_library():
    code = "import sys, omnitorch.typing; from omnitorch import Report; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" in loaded
    assert not {"lightning", "pandas", "matplotlib"} & set(loaded)


@pytest.mark.filterwarnings("error:\\s*Unable to serialize")
def test_a_config_builds_the_objects_that_it_names():
    def takes(data: ot.typing.Data, losses: ot.typing.Losses): ...

    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--data", type=get_type_hints(takes)["data"])
    parser.add_argument("--losses", type=get_type_hints(takes)["losses"])
    data = {"class_path": "omnitorch.TableDataModule", "init_args": {"path": "a", "target": "y"}}
    custom = {"class_path": "omnitorch.losses.Custom", "init_args": {"function": "torch.sub"}}
    config = parser.parse_object({"data": data, "losses": [custom]})
    built = parser.instantiate_classes(parser.parse_string(parser.dump(config)))
    assert isinstance(built.data, ot.TableDataModule)
    assert built.losses[0].function is torch.sub
