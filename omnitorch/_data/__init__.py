"""Reading a user's data, in one direction: a container, then batches, then rows."""

from omnitorch._data.batches import Prepare, read_batches
from omnitorch._data.classes import (
    TASK_ADVICE,
    as_classes,
    by_class,
    in_class_order,
    named_by,
    numbers_if_whole,
)
from omnitorch._data.containers import batch_rows, is_whole, training_ids
from omnitorch._data.flattening import Flattener, side_by_side
from omnitorch._data.inputs import (
    as_inputs,
    devices_of,
    inputs_on,
    map_frames,
    map_tensors,
    tensors_in,
)
from omnitorch._data.layouts import (
    TUPLE_ADVICE,
    Batch,
    is_column,
    numbering,
    parts_of,
    split_batch,
    take,
)
from omnitorch._data.rows import RowCollector, Rows
from omnitorch._data.settling import settle_classes
from omnitorch._data.targets import TargetReader
from omnitorch._data.view import View, with_logit

__all__ = [
    "TASK_ADVICE",
    "TUPLE_ADVICE",
    "Batch",
    "Flattener",
    "Prepare",
    "RowCollector",
    "Rows",
    "TargetReader",
    "View",
    "as_classes",
    "as_inputs",
    "batch_rows",
    "by_class",
    "devices_of",
    "in_class_order",
    "inputs_on",
    "is_column",
    "is_whole",
    "map_frames",
    "map_tensors",
    "named_by",
    "numbering",
    "numbers_if_whole",
    "parts_of",
    "read_batches",
    "settle_classes",
    "side_by_side",
    "split_batch",
    "take",
    "tensors_in",
    "training_ids",
    "with_logit",
]
