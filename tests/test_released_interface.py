"""Every released name, argument, position and default is still there.

``released/<version>.json`` is `describe` as it ran on that release. Never write one again; add the
next with ``python -m tests.test_released_interface > tests/released/<version>.json``.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

MODULES = ["", ".functional", ".hypotheses", ".losses", ".metrics", ".paper", ".typing"]
RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "(required)"
AUTOMATIC = {
    "omnitorch.hypotheses.Trees": {"count", "depth"},
    "omnitorch.hypotheses.MLP": {"width", "steps"},
}
"""Sizes whose default has become None, for the learner to choose."""
RETUNED = {"omnitorch.paper.oracle_efficient": {"rows_per_round", "calls_per_round", "steps"}}
"""Defaults that were changed on purpose. The released values are still taken."""


def parameters(function):
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def own_members(cls):
    """The names without an underscore that this package, not torch or Lightning, gives a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("omnitorch")]
    names = {name for base in ours for name in vars(base)}
    return sorted(name for name in names if name[0] != "_" or name == "__call__")


def public_objects():
    for suffix in MODULES:
        module = importlib.import_module(f"omnitorch{suffix}")
        for name in module.__all__:
            found, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, found
            for member in own_members(found) if inspect.isclass(found) else ():
                yield f"{path}.{member}", getattr(found, member)


def describe():
    """Each public name's parameters, or None if it cannot be called."""
    return {
        path: parameters(found) if callable(found) else None for path, found in public_objects()
    }


def breaks(released, now):
    """The ways in which a call that suited the parameters ``released`` could fail or change."""
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(released):
        if name not in current:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = current.pop(name)
        if kind != new_kind and (kind, new_kind) != ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD"):
            yield f"{name} was {kind}"
        if kind in POSITIONAL and place != new_place:
            yield f"{name} has moved"
        if default not in (REQUIRED, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in current.items():
        if default == REQUIRED and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_still_binds(release):
    found = []
    for path, released in json.loads(release.read_text()).items():
        target = importlib.import_module("omnitorch")
        for name in path.split(".")[1:]:
            target = getattr(target, name)
        if released is not None:
            automatic, retuned = AUTOMATIC.get(path, ()), RETUNED.get(path, ())
            released = [[n, kind, REQUIRED if n in retuned else own] for n, kind, own in released]
            released = [[n, kind, "None" if n in automatic else own] for n, kind, own in released]
            found += [f"{path}: {fault}" for fault in breaks(released, parameters(target))]
    assert found == []


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, *, c=2: 0, "b is gone"),
        (lambda a, new=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b was POSITIONAL_OR_KEYWORD"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_each_kind_of_break_is_seen(changed, fault):
    assert list(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed))) == [fault]


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(found)}" for path, found in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
