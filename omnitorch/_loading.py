"""`load`, which needs every learner's classes to be registered."""

from omnitorch import _fit, _stream, paper  # noqa: F401 (they register their stored classes)
from omnitorch._predictor import Predictor, read_file
from omnitorch.hypotheses import _as_hypotheses
from omnitorch.typing import Features, FilePath, Groups, Hypotheses, Model


def load(
    path: FilePath,
    model: Model | None = None,
    *,
    features: Features | None = None,
    groups: Groups | None = None,
    hypotheses: Hypotheses | None = None,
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
    if hypotheses is not None:
        hypotheses = _as_hypotheses(hypotheses)
    supplied = {"model": model, "features": features, "groups": groups, "hypotheses": hypotheses}
    predictor = read_file(path, supplied)
    if not isinstance(predictor, Predictor):
        raise ValueError(f"cannot load {path}: it holds no predictor")
    return predictor
