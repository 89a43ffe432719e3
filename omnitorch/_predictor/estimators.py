"""Models in scikit-learn's style, which take arrays or frames and give ``predict_proba``."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omnitorch._messages import listed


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
    """The result on a batch. A classifier's has the outcome 1 in its last column."""
    x = _as_numpy(x)
    if not is_classifier(function):
        result = function(x)
        return result.toarray() if hasattr(result, "toarray") else result  # as from OneHotEncoder
    reverse = lists_outcome_first(function)
    probs = function.predict_proba(x)
    return np.asarray(probs)[:, ::-1] if reverse else probs


def lists_outcome_first(classifier: Any) -> bool:
    """Whether ``classes_`` descends. The greater label is the outcome 1, as in scikit-learn."""
    classes = getattr(classifier, "classes_", None)
    if classes is None or not len(classes):  # an unfitted one is left to say so itself
        return False
    if len(classes) != 2:
        raise ValueError(
            f"the model must be a binary classifier, but its classes_ are {listed(classes)}"
        )
    return bool(classes[0] > classes[1])


def _as_numpy(x: Any) -> Any:
    """Tensors as arrays. All are copies, since an estimator may work in place."""
    if isinstance(x, Mapping):
        return {key: _as_numpy(value) for key, value in x.items()}
    if isinstance(x, tuple):
        return tuple(map(_as_numpy, x))
    if not isinstance(x, Tensor):
        return x.copy() if hasattr(x, "copy") else x
    return (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True).copy()
