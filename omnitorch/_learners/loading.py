"""`load`, which needs every learner's classes to be registered."""

import importlib
import os
import pkgutil
from typing import Any

from omnitorch import _learners
from omnitorch._learners import file
from omnitorch._learners.predictor import Predictor
from omnitorch.hypotheses import _as_hypotheses


def load(
    path: str | os.PathLike[str],
    model: Any = None,
    *,
    features: Any = None,
    groups: Any = None,
    hypotheses: Any = None,
) -> Predictor:
    """Read a predictor that `Predictor.save` wrote. No code in the file is ever run.

    Your own code is not in the file, so pass what the fit was given.

    Args:
        path: The file.
        model: The base model, with the weights that it had at the fit. Others are refused.
        features: The callable, if it was one. A submodule's name is in the file.
        groups: The callable, if there was one.
        hypotheses: The class, if it holds your code: a network factory, or `Finite` with tests.

    Returns:
        The predictor, on the CPU.
    """
    for module in pkgutil.walk_packages(_learners.__path__, f"{_learners.__name__}."):
        importlib.import_module(module.name)
    if hypotheses is not None:
        hypotheses = _as_hypotheses(hypotheses)
    supplied = {"model": model, "features": features, "groups": groups, "hypotheses": hypotheses}
    predictor = file.read(path, supplied)
    if not isinstance(predictor, Predictor):
        raise ValueError(f"cannot load {path}: it holds no predictor")
    return predictor
