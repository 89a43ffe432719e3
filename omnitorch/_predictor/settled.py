"""What the first rows fix about every later batch."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Settled:
    """The field names are part of the file format."""

    features: int
    groups: int
    columns: int | None
    """The width of ``x``, if it is a table that serves as the features."""
    scored: bool
    """Whether the rows came with ``scores=``."""
    fingerprints: dict[str, str | None]
    """Of the weights of the model, the features and the groups."""
    keys: list[Any] | None = None
    """The inputs' names, to pick them out of a dict that holds a target too."""
    probe: list[float] | None = None
    """The model's logits on made-up rows, as of the last save."""
    unit_share: float | None = None
    """The share of the logits that lay in [0, 1], as probabilities given in their place would."""
    frames: dict[str, list[str]] | None = None
    """The columns of the frames in a tuple or a dict of inputs, by their places."""
    double: bool = False
    """Whether the features were float64, which integers then become."""
    inputs: int = 1
    """How many there are, if ``x`` is a tuple of inputs."""


def settled_to_state(settled: Settled | None) -> dict[str, Any]:
    state = {} if settled is None else asdict(settled)
    return {name: value for name, value in state.items() if name != "probe" or value is not None}


def settled_from_state(state: dict[str, Any]) -> Settled | None:
    # A stream that was saved before its first rows may hold an empty probe and nothing else.
    return Settled(**state) if state.keys() - {"probe"} else None
