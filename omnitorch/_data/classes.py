"""The names of classes and labels: those that a user gives, and those in columns' titles."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product, takewhile
from typing import Any

from omnitorch._frames import Frame, is_frame
from omnitorch._messages import listed, quoted
from omnitorch.typing import ClassName, Task

TASK_ADVICE = (
    'for several classes pass task="multiclass", and for several labels task="multilabel" '
    "(streams and omnitorch.paper are binary only)"
)
ORDER_ADVICE = "pass classes=, with a name for each of the model's columns in their order"
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")


def as_classes(classes: Any, task: Task) -> list[ClassName] | None:
    """``classes=`` as distinct plain values, which a file can hold."""
    if classes is None:
        return None
    if task == "binary":
        raise ValueError('classes= needs task="multiclass" or task="multilabel"')
    if isinstance(classes, str | bytes | set | frozenset | Mapping) or not _iterates(classes):
        raise TypeError(
            "classes must list a name for each of the model's columns, in their order, "
            f"not be a {type(classes).__name__}"
        )
    names = list(map(as_name, classes))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"classes must be distinct, but repeat {listed(repeated)}")
    if len(names) < (fewest := 2 if task == "multiclass" else 1):
        raise ValueError(f'task="{task}" needs at least {fewest} in classes=, got {len(names)}')
    return names


def _iterates(values: Any) -> bool:
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1


def as_name(value: Any) -> ClassName:
    for unwrap in ("item", "as_py"):  # of NumPy, torch and Arrow
        value = getattr(value, unwrap)() if hasattr(value, unwrap) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or not isinstance(value, Hashable) or value != value or value == "":
        raise ValueError(f"a class must be named by text or a number, not by {value!r}")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | float):
        return value
    if isinstance(value, str):
        return str.__str__(value)  # the value of a member of an enumeration
    return int(value) if isinstance(value, int) else str(value)  # such as an interval


def numbers_if_whole(names: Sequence[ClassName]) -> list[ClassName]:
    """Titles and cells are text, also where they stand for the labels 1, 2 and 3."""
    if all(_WHOLE_NUMBER.fullmatch(str(name)) for name in names):
        return list(map(int, names))
    return list(names)


def titles_of(values: Any, name: str) -> list[str] | None:
    """The names of a frame's columns, if it is one and has any."""
    if not is_frame(values) or (frame := Frame(values)).is_unnamed:
        return None
    if frame.repeats_names:
        twice = next(title for title in frame.names if frame.names.count(title) > 1)
        raise ValueError(f"{name} has several columns called {quoted(twice)}")
    return frame.names


def named_by(titles: Sequence[str], names: Iterable[ClassName]) -> list[ClassName] | None:
    """The class of each column, if the titles spell all these names between what they share.

    >>> named_by(["p_dog", "p_emu", "p_cat"], ["cat", "dog"])
    ['dog', 'emu', 'cat']
    """
    names = list(names)
    before, after = _shared_start(titles), _shared_start([title[::-1] for title in titles])
    for spell, start, end in product((_exact, _folded), range(before + 1), range(after + 1)):
        cores = [title[start : len(title) - end] for title in titles]
        wanted = {spell(name): name for name in names}
        found = [wanted.get(spell(core), core) for core in cores]
        if len(set(found)) == len(found) and set(names) <= set(found):
            return found
    return None


def _shared_start(titles: Sequence[str]) -> int:
    letters = zip(*titles, strict=False)
    return len(list(takewhile(lambda column: len(set(column)) == 1, letters)))


def _exact(name: ClassName) -> str:
    return str(name)


def _folded(name: ClassName) -> str:
    return re.sub(r"[\s_]+", " ", str(name).casefold()).strip()


def in_class_order(titles: Sequence[str], classes: Sequence[ClassName]) -> list[str]:
    """Columns of scores, sorted by the classes that their titles name. Else they stay in order."""
    found = named_by(titles, classes) if len(titles) == len(classes) else None
    if found is None:
        return list(titles)
    title_of = dict(zip(found, titles, strict=True))
    return [title_of[name] for name in classes]


def by_class(scores: Any, classes: Sequence[ClassName] | None, name: str) -> Any:
    """A frame of scores with its columns in the order of the classes. Else ``scores``."""
    if (titles := titles_of(scores, name)) is None:
        return scores
    if classes is None:
        raise ValueError(f"{name} is a frame with the columns {listed(titles)}: {ORDER_ADVICE}")
    return Frame(scores).select(in_class_order(titles, classes)).native
