"""A table's target for any task, and which of its score columns is which class's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from omnitorch._data import in_class_order, named_by, numbers_if_whole
from omnitorch._frames import Logit, Scale, Score, spelling
from omnitorch._messages import TableError, listed, note, quoted
from omnitorch._tables.columns import NO_OUTCOME, labels, read_outcomes, read_scores
from omnitorch._tables.header import fold
from omnitorch._tables.table import Table
from omnitorch.typing import ClassName, Task

_FEWEST_SUSPICIOUS = 50
"""So many classes, with under two rows for each, are more likely amounts or ids."""


class _Targets(NamedTuple):
    y: np.ndarray
    """Zeros and ones: (N,), or (N, k) with a column for each class."""
    classes: list[ClassName] | None
    scores: list[str]
    """The score columns, in the order of the classes."""


@dataclass(frozen=True)
class OutcomeColumns:
    """The columns of the outcome, and those of a model's predictions of it."""

    task: Task
    targets: list[str]
    scores: list[str]
    scale: Scale
    classes: list[ClassName] | None
    positive: str | None
    prefix: str = "data."
    """Of the options that messages name."""

    def __post_init__(self) -> None:
        task, count, scores = self.task, len(self.targets), self.scores
        if not count or (count > 1 and task != "multilabel"):
            raise ValueError(f"the target must be one column, not {count}, unless it is multilabel")
        if task == "binary" and len(scores) > 1:
            raise ValueError(f"the scores {listed(scores)} need the task multiclass or multilabel")
        if len({Score(name, self.scale) for name in scores}) < len(scores):
            raise ValueError(f"the scores {listed(scores)} name a column twice")
        if task != "binary" and self.positive is not None:
            raise ValueError(f"positive is for a binary outcome, and the task is {task}")

    def read(self, table: Table) -> tuple[np.ndarray, list[ClassName] | None, list[Score]]:
        """The target, its classes, and a checked score for each, if there are scores."""
        if self.task == "binary":
            y = read_outcomes(table, self.targets[0], self.positive, f"{self.prefix}positive")
            found = _Targets(y, None, self.scores)
        else:
            read = _read_labels if self.task == "multilabel" else _read_classes
            scores = list(map(table.find, self.scores))
            found = read(table, self.targets, scores, self.classes, self.prefix)
        for name in found.scores:
            read_scores(table, name, self.scale, f"{self.prefix}scale")
        field = Logit if found.classes and self.scale == "logits" else Score
        return found.y, found.classes, [field(name, self.scale) for name in found.scores]


def _read_labels(
    table: Table, names: list[str], scores: list[str], classes: list[ClassName] | None, prefix: str
) -> _Targets:
    """Several labels, with a column of 0 and 1 for each."""
    titles: list[ClassName] = list(map(table.find, names))
    if classes is not None and len(classes) != len(names):
        raise TableError(
            f"{prefix}classes names {len(classes)} labels, and {prefix}target {len(names)}"
        )
    if classes is not None:
        names = in_class_order(list(map(str, titles)), classes)
        titles = list(names)
    y = np.stack([read_outcomes(table, name, None, None) for name in names], axis=1, dtype="f4")
    return _Targets(y, classes or titles, pair_scores(scores, titles, f"{prefix}score"))


def _read_classes(
    table: Table, names: list[str], scores: list[str], classes: list[ClassName] | None, prefix: str
) -> _Targets:
    """One of several classes, by its name or its number."""
    (name,) = names
    codes, found = labels(table, name)
    allowed = {fold(str(own)) for own in classes or ()}
    blank = np.array([own.casefold() in NO_OUTCOME and fold(own) not in allowed for own in found])
    table.refuse(name, blank[codes], "is not a class; fill it in or remove the row")
    if classes is None:
        commonest = [found[code] for code in np.argsort(-np.bincount(codes), kind="stable")]
        classes = _classes_of(table, name, numbers_if_whole(commonest), scores, prefix)
    places = np.array(_places(found, classes))[codes]
    table.refuse(name, places < 0, f"is none of the classes {listed(classes)}")
    y = np.zeros((len(table), len(classes)), dtype=np.float32)
    y[np.arange(len(table)), places] = 1
    return _Targets(y, classes, pair_scores(scores, classes, f"{prefix}score"))


def _classes_of(
    table: Table, name: str, found: list[ClassName], scores: list[str], prefix: str
) -> list[ClassName]:
    """``found`` has the target's labels, from the commonest down."""
    where = f"{table.path}, column {quoted(name)}"
    if len(found) >= max(_FEWEST_SUSPICIOUS, len(table) / 2):
        raise TableError(
            f"{where}: {len(found):,} different values in {len(table):,} rows do not look like "
            f"classes; if they are, list them in {prefix}classes"
        )
    if not scores:
        if len(set(folded := [fold(str(own)) for own in found])) < len(found):
            alike = [own for own, key in zip(found, folded, strict=True) if folded.count(key) > 1]
            note(
                f"{where}: {listed(alike)} count as different classes; to join those that differ "
                f"only in case or spacing, list each class once in {prefix}classes"
            )
        return sorted(found)
    if named := named_by(scores, found):
        return numbers_if_whole(named)
    if set(found) <= set(range(len(scores))):
        return list(range(len(scores)))
    if named := named_by(scores, found[:2]):  # so that a stray label's error has its row
        return numbers_if_whole(named)
    raise TableError(
        f"{where}: the score columns {listed(scores)} are not named after the classes "
        f"{listed(sorted(found))}; give the class of each score column in {prefix}classes"
    )


def _places(found: list[str], classes: list[ClassName]) -> list[int]:
    """Each label's class, or −1. Numbers count the classes, unless some class is a number."""
    exact = {spelling(str(own)): place for place, own in enumerate(classes)}
    folded = {fold(own): place for own, place in exact.items()}
    if len(folded) < len(exact):
        folded = {}
    if not any(own.lstrip("-").isdigit() for own in exact):
        exact |= {str(place): place for place in range(len(classes))}
    return [exact.get(own, folded.get(fold(own), -1)) for own in found]


def pair_scores(scores: list[str], classes: list[ClassName], option: str) -> list[str]:
    """The score columns, if there are any, in the order of the classes."""
    if scores and len(scores) != len(classes):
        raise TableError(
            f"{option} needs a column for each of {listed(classes)}, but has {listed(scores)}"
        )
    if scores and named_by(scores, classes) is None:
        note(f"the score columns {listed(scores)} are taken for {listed(classes)}, in this order")
    return in_class_order(scores, classes) if scores else []
