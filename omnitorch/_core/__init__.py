"""What every layer uses: input checks, seeds, sums over ranks, stored modules, safe writes."""

from omnitorch._core import checks
from omnitorch._core.atomic import replacing
from omnitorch._core.checks import as_matrix, check_count
from omnitorch._core.compiling import eagerly, is_compiled, original, uncompiled
from omnitorch._core.devices import (
    CPU,
    call_on_tensors,
    can_hold,
    first_tensor,
    has_float64,
    to_device,
    where_it_runs,
)
from omnitorch._core.digests import digest
from omnitorch._core.likelihood import (
    Exclusive,
    Likelihood,
    against_rest,
    by_output,
    likelihood_for,
)
from omnitorch._core.ranks import ALONE, Ranks, together
from omnitorch._core.reach import GENERATORS, reach_of
from omnitorch._core.seeds import borrowed_global_state, generator_for, seeded, uniform_like
from omnitorch._core.stored import (
    FORMAT_VERSION,
    READABLE_VERSIONS,
    Columns,
    Stored,
    pack,
    tracing,
    unpack,
)
from omnitorch._core.tasks import (
    as_distributions,
    as_indices,
    as_label_matrix,
    as_outputs,
    check_task,
    class_column,
)
from omnitorch._core.thinning import thinned

__all__ = [
    "ALONE",
    "CPU",
    "FORMAT_VERSION",
    "GENERATORS",
    "READABLE_VERSIONS",
    "Columns",
    "Exclusive",
    "Likelihood",
    "Ranks",
    "Stored",
    "against_rest",
    "as_distributions",
    "as_indices",
    "as_label_matrix",
    "as_matrix",
    "as_outputs",
    "borrowed_global_state",
    "by_output",
    "call_on_tensors",
    "can_hold",
    "check_count",
    "check_task",
    "checks",
    "class_column",
    "digest",
    "eagerly",
    "first_tensor",
    "generator_for",
    "has_float64",
    "is_compiled",
    "likelihood_for",
    "original",
    "pack",
    "reach_of",
    "replacing",
    "seeded",
    "thinned",
    "to_device",
    "together",
    "tracing",
    "uncompiled",
    "uniform_like",
    "unpack",
    "where_it_runs",
]
