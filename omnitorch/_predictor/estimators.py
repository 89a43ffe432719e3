"""Models in scikit-learn's style, which take arrays or frames and give ``predict_proba``."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def is_classifier(model: Any) -> bool:
    """Whether it is run through ``predict_proba``. Whatever can be called is called instead."""
    return not callable(model) and callable(getattr(model, "predict_proba", None))


def takes_frames(function: Any) -> bool:
    """Whether it wants the user's own frame, or else NumPy: a classifier, or an estimator's method.

    A method of any other object is a plain function, which gets tensors.
    """
    if not callable(function):
        return is_classifier(function)
    estimator = owner(function)
    return (
        estimator is not function
        and not isinstance(estimator, nn.Module)
        and hasattr(estimator, "get_params")
    )


def owner(function: Any) -> Any:
    """The object of a method, else the function itself."""
    return function.__self__ if inspect.ismethod(function) else function


def call_estimator(function: Any, x: Any) -> Any:
    """The result on a batch."""
    x = _as_numpy(x)
    if not is_classifier(function):
        result = function(x)
        return result.toarray() if hasattr(result, "toarray") else result  # as from OneHotEncoder
    probs = function.predict_proba(x)
    outcomes = classes_of(function)
    if isinstance(probs, list) and outcomes and np.ndim(outcomes[0]):
        # One array for each label, with a column for each outcome that its training rows had.
        pairs = zip(probs, outcomes, strict=True)
        return np.stack([own @ _is_outcome_one(seen) for own, seen in pairs], axis=1)
    return probs


def _is_outcome_one(outcomes: Any) -> np.ndarray:
    if not np.isin(outcomes, (0, 1)).all():
        raise ValueError(f"each of the model's labels must be 0 or 1, but one is {list(outcomes)}")
    return np.asarray(outcomes, dtype=np.float64)


def classes_of(estimator: Any) -> list[Any]:
    """Its ``classes_``. An unfitted one has none, and is left to say so itself."""
    classes = getattr(estimator, "classes_", None)
    return [] if classes is None else list(classes)


def lists_outcome_first(classifier: Any) -> bool:
    """Whether two ``classes_`` descend. The greater is the outcome 1, as in scikit-learn."""
    classes = classes_of(classifier) if is_classifier(classifier) else []
    return len(classes) == 2 and not np.ndim(classes[0]) and bool(classes[0] > classes[1])


def outcome_last(scores: Tensor, model: Any, task: str) -> Tensor:
    """A binary classifier's two columns with the outcome 1 in the second. Else ``scores``."""
    flip = task == "binary" and scores.ndim == 2 and lists_outcome_first(model)
    return scores.flip(1) if flip else scores


def _as_numpy(x: Any) -> Any:
    """Tensors as arrays. All are copies, since an estimator may work in place."""
    if isinstance(x, Mapping):
        return {key: _as_numpy(value) for key, value in x.items()}
    if isinstance(x, tuple):
        return tuple(map(_as_numpy, x))
    if not isinstance(x, Tensor):
        return x.copy() if hasattr(x, "copy") else x
    return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True).copy()
