"""What every layer uses: input checks, seeds, sums over ranks, stored modules, safe writes."""

from omnitorch._core import checks
from omnitorch._core.atomic import replacing
from omnitorch._core.checks import as_matrix, check_count
from omnitorch._core.digests import digest
from omnitorch._core.likelihood import Likelihood, against_rest, likelihood_for, log_losses
from omnitorch._core.ranks import ALONE, Ranks, together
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

__all__ = [
    "ALONE",
    "FORMAT_VERSION",
    "READABLE_VERSIONS",
    "Columns",
    "Likelihood",
    "Ranks",
    "Stored",
    "against_rest",
    "as_matrix",
    "borrowed_global_state",
    "check_count",
    "checks",
    "digest",
    "generator_for",
    "likelihood_for",
    "log_losses",
    "pack",
    "replacing",
    "seeded",
    "together",
    "tracing",
    "uniform_like",
    "unpack",
]
