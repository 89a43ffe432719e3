"""`load`, which needs every learner's classes to be registered."""

from omnitorch import _fit, _stream, paper  # noqa: F401 (they register their stored classes)
from omnitorch._predictor import Predictor, is_checkpoint, read_checkpoint, read_file
from omnitorch.hypotheses import _as_hypotheses
from omnitorch.typing import Features, FilePath, Groups, Hypotheses, Model


def load(
    path: FilePath,
    model: Model | None = None,
    *,
    features: Features | None = None,
    groups: Groups | None = None,
    hypotheses: Hypotheses | None = None,
    name: str | None = None,
) -> Predictor:
    """Read a predictor from its file or a Trainer's checkpoint. No code in either is ever run.

    Your own code is not in the file, so pass what the fit was given.

    Args:
        path: What `Predictor.save` wrote, or a checkpoint with an `OmniModule` or `APCALCallback`.
        model: The base model, with the weights that it had at the fit. Others are refused.
        features: The callable, if it was one. A submodule's name is in the file.
        groups: The callable, if there was one.
        hypotheses: The class, if it holds your code: a network factory, or `Finite` with tests.
        name: Which of a checkpoint's callbacks, if it has a name or was not the first.

    Returns:
        The predictor, on the CPU.

    Raises:
        ValueError: The file is damaged, foreign or of a newer version; the model is another; or a
            piece of your code is missing.
        OSError: The file cannot be read.

    Example:
        >>> import tempfile, torch, omnitorch as ot
        >>> x = torch.linspace(-2, 2, 100)[:, None]
        >>> omni = ot.fit(None, (x, x[:, 0] > 0), max_epochs=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     omni.save(f"{folder}/omni.safetensors")
        ...     ot.load(f"{folder}/omni.safetensors")(x).equal(omni(x))
        True
    """
    if hypotheses is not None:
        hypotheses = _as_hypotheses(hypotheses)
    supplied = {"model": model, "features": features, "groups": groups, "hypotheses": hypotheses}
    if is_checkpoint(path):
        predictor = read_checkpoint(path, name, supplied)
    elif name is None:
        predictor = read_file(path, supplied)
    else:
        raise ValueError(f"cannot load {path}: name= chooses within a checkpoint, and it is none")
    if not isinstance(predictor, Predictor):
        raise ValueError(f"cannot load {path}: it holds no predictor")
    return predictor
