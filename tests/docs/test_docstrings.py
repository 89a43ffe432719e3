"""Every public name documents its arguments, its result and its errors."""

import inspect
import re

import lightning as L
import pytest
import torchmetrics

import omnitorch as ot
from tests.test_released_interface import public_objects

from .manual import ROOT, text_of

FRAMEWORKS = (L.LightningModule, L.LightningDataModule, L.Callback, torchmetrics.Metric)
HOOKS = {name for base in FRAMEWORKS for name in dir(base)} - {"forward", "update", "compute"}
NOT_CALLED_DIRECTLY = ("omnitorch.Predictor", "omnitorch.Report", "omnitorch.paper.WeakLearner")
REFUSE_NOTHING = ("attach", "plot")
MAIN = "fit audit load Predictor OnlineOmnipredictor OmniModule APCALCallback TableDataModule"
CALLABLES = {
    path: found
    for path, found in public_objects()
    if (inspect.isfunction(found) or inspect.isclass(found))
    and not path.startswith("omnitorch.typing")
    and path.rpartition(".")[2] not in HOOKS - {"__call__"}
}


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?: .*\n?)+)", docstring, re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("path", CALLABLES)
def test_a_name_is_documented(path):
    found = CALLABLES[path]
    docstring, is_class = inspect.getdoc(found), inspect.isclass(found)
    assert docstring
    function = found.__init__ if is_class else found
    ours = getattr(function, "__module__", "").startswith("omnitorch")
    if path in NOT_CALLED_DIRECTLY or inspect.isabstract(found) or not ours:
        return
    signature = inspect.signature(function)
    wanted = set(signature.parameters) - {"self"}
    listed = re.findall(r"^    ([\w, ]+):", section(docstring, "Args"), re.MULTILINE)
    assert wanted <= set(", ".join(listed).split(", "))
    assert section(docstring, "Returns") or signature.return_annotation is None
    assert section(docstring, "Raises") or not wanted or path.endswith(REFUSE_NOTHING)


@pytest.mark.parametrize("name", MAIN.split())
def test_a_main_name_has_an_example(name):
    assert ">>>" in section(inspect.getdoc(getattr(ot, name)), "Example")


@pytest.mark.parametrize(
    "module", [ot, ot.metrics, ot.losses, ot.typing], ids=lambda module: module.__name__
)
def test_a_reference_page_that_picks_its_names_has_them_all(module):
    page = text_of(ROOT / "docs" / "reference" / f"{module.__name__}.rst")
    names = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert set(re.findall(r"auto(?:class|function|data):: (\w+)", page)) == names
