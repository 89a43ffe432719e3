"""Which column is which class, once every rank has read its targets."""

from dataclasses import asdict

import torch
from torch import Tensor

from omnitorch._core import Ranks
from omnitorch._data.classes import ORDER_ADVICE, named_by, numbers_if_whole
from omnitorch._data.targets import Seen, TargetReader
from omnitorch._messages import listed, warn
from omnitorch.typing import ClassName

_MOST_CLASSES_FOR_EACH_SEEN = 10


def settle_classes(reader: TargetReader, target: Tensor, columns: int, ranks: Ranks) -> Tensor:
    """Fix the reader's classes, alike on every rank, and give the target as (N, k) float32.

    ``columns`` is how many the base model gives, or 0 without one.
    """
    if any(theirs != reader.classes for theirs in ranks.gather(reader.classes)):
        raise ValueError("the classes, or their order, differ between ranks")
    if reader.classes is None:
        seen = _joined([Seen(**own) for own in ranks.gather(asdict(reader.seen))])
        if seen.codes:
            reader.classes = _from_names(seen, columns, reader.task == "multilabel")
            target = _recoded(target, reader.seen, reader.classes)
        else:
            count = columns or seen.width or _count_from_numbers(target, ranks)
            reader.classes = list(seen.score_titles or range(count))
    if target.ndim == 2:
        return target
    if len(reader.classes) < 2:
        raise ValueError(f"target holds a single class: every row has {listed(reader.classes)}")
    one_hot = target.new_zeros((len(target), len(reader.classes)), dtype=torch.float32)
    return one_hot.scatter_(1, target[:, None], 1.0)


def _joined(all_seen: list[Seen]) -> Seen:
    forms = set().union(*(own.forms for own in all_seen))
    if len(forms) > 1:
        raise ValueError(f"the batches' targets differ in form: {' and '.join(sorted(forms))}")
    first = all_seen[0]
    if any((own.width, own.score_titles) != (first.width, first.score_titles) for own in all_seen):
        raise ValueError("the columns of the target or of the scores differ between ranks")
    orders = dict.fromkeys(tuple(order) for own in all_seen for order in own.orders)
    codes = {name: 0 for own in all_seen for name in own.codes}
    return Seen(forms, codes, list(map(list, orders)), first.width, first.score_titles)


def _from_names(seen: Seen, columns: int, labels: bool) -> list[ClassName]:
    if labels and len(seen.codes) != seen.width:
        raise ValueError(f"the target's columns differ between batches: {listed(seen.codes)}")
    if seen.score_titles and (found := named_by(seen.score_titles, seen.codes)):
        return found
    declared = len(seen.orders) == 1 and set(seen.codes) <= set(seen.orders[0])
    names = seen.orders[0] if declared else sorted(set(seen.codes).union(*seen.orders), key=str)
    titled = seen.forms == {"named columns"}
    if columns and len(names) != columns:
        raise ValueError(
            f"the base model gives {columns} columns, but the target names {len(names)} classes "
            f"({listed(names)}): {ORDER_ADVICE}"
        )
    if columns and not (declared and titled):
        how = "the order of the target's categories" if declared else "sorted order"
        warn(
            f"nothing says which of the base model's columns is which class, so they are taken in "
            f"{how}: {listed(names, 6)}. To be sure, {ORDER_ADVICE}"
        )
    return numbers_if_whole(names) if titled else names


def _recoded(target: Tensor, own: Seen, classes: list[ClassName]) -> Tensor:
    place_of = {str(name): place for place, name in enumerate(classes)}
    places = torch.tensor([place_of[str(name)] for name in own.codes], device=target.device)
    return places[target] if target.ndim == 1 else target[:, places.argsort()]


def _count_from_numbers(target: Tensor, ranks: Ranks) -> int:
    numbers = set().union(*ranks.gather(target.unique().tolist()))
    count = int(max(numbers)) + 1
    if len(numbers) > 1 and count > _MOST_CLASSES_FOR_EACH_SEEN * len(numbers):
        raise ValueError(
            f"target has the label {count - 1} among only {len(numbers)} different ones, and "
            "classes are numbered from 0: pass classes= with those that exist"
        )
    if len(numbers) == 1:
        raise ValueError(f"target holds a single class: every row has the label {count - 1}")
    return count
