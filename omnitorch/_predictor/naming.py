"""The names that a base model has for its columns."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from omnitorch._core import Stored
from omnitorch._data import TASK_ADVICE, as_classes
from omnitorch._messages import listed
from omnitorch._predictor.estimators import classes_of, is_classifier, owner
from omnitorch.typing import ClassName, Task


def classes_for(model: Any, task: Task, given: Any) -> list[ClassName] | None:
    """``classes=``, which may rename the model's own but not contradict them. Else the model's."""
    classes = as_classes(given, task)
    if task == "binary":
        if is_classifier(model) and len(own := classes_of(model)) not in (0, 2):
            raise ValueError(
                f"the model must be a binary classifier, but its classes_ are {listed(own)}; "
                f"{TASK_ADVICE}"
            )
        return None
    known = as_classes(_own_names(model, task) or None, task)
    if classes is None or known is None:
        return classes or known
    places = {str(name).casefold(): place for place, name in enumerate(known)}
    moved = [n for i, n in enumerate(classes) if places.get(str(n).casefold(), i) != i]
    only_counts = known == list(range(len(known))) and set(known) != set(classes)
    if moved and classes != known and not only_counts:
        raise ValueError(
            f"classes= puts {listed(moved)} elsewhere than the model, whose columns are "
            f"{listed(known)}: leave classes= out"
        )
    return classes


def _own_names(model: Any, task: Task) -> list[Any]:
    if isinstance(model, Stored):  # another predictor
        return getattr(model, "classes", None) or []
    if names := classes_of(owner(model)):
        # An estimator of several labels lists each one's outcomes, or only counts them.
        nameless = np.ndim(names[0]) or (task == "multilabel" and names == list(range(len(names))))
        return [] if nameless else names
    labels = getattr(getattr(model, "config", None), "id2label", None)
    if not isinstance(labels, Mapping):
        return []
    names = [labels[key] for key in sorted(labels, key=int)]
    if names == [f"LABEL_{place}" for place in range(len(names))]:  # Hugging Face's placeholders
        return []
    counted = Counter(names)  # ImageNet has a crane that flies and one that lifts
    return [name if counted[name] == 1 else f"{name} ({i})" for i, name in enumerate(names)]
