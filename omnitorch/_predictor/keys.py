"""Inputs that come in a dict or as several frames, matched by name with those of the fit."""

import inspect
from collections.abc import Mapping
from typing import Any

from omnitorch._data import map_frames
from omnitorch._frames import Frame
from omnitorch._messages import listed, warn
from omnitorch._predictor.settled import Settled


def keys_of(x: Any) -> list[Any]:
    return list(x) if isinstance(x, Mapping) else []


def frame_names(x: Any) -> dict[str, list[str]]:
    """The columns of each frame in a tuple or a dict of inputs, by its place there."""
    found: dict[str, list[str]] = {}
    if isinstance(x, Mapping | tuple):
        map_frames(lambda frame, place: found.setdefault(place, frame.names), x)
    return found


def as_in_fit(x: Any, keys: list[Any] | None, frames: Mapping[str, list[str]] | None) -> Any:
    """The fit's keys and columns, in its order. Frames become what plain code gets."""

    def pick(frame: Frame, place: str) -> Any:
        names = (frames or {}).get(place)
        return (frame if names is None or frame.is_unnamed else frame.select(names)).plain()

    if keys and isinstance(x, Mapping):
        x = {key: x[key] for key in keys if key in x}
    return map_frames(pick, x)


def missing_keys(x: Any, settled: Settled | None) -> list[Any]:
    if settled is None or not settled.keys or not isinstance(x, Mapping):
        return []
    return [key for key in settled.keys if key not in x]


def lacking(missing: list[Any], x: Mapping[Any, Any]) -> str:
    return f"x has no key {listed(missing)}, which the fit had; its keys are {listed(x) or 'none'}"


def check_defaults(model: Any, x: Mapping[Any, Any], keys: list[Any], missing: list[Any]) -> None:
    """A key that only passed through may be absent, but not one that the model would default."""
    try:
        parameters = inspect.signature(getattr(model, "forward", model)).parameters
    except (TypeError, ValueError):
        return
    if read := [key for key in missing if key in parameters]:
        if set(x) - set(keys):
            raise ValueError(lacking(read, x))
        warn(f"{lacking(read, x)}, so the model runs without it")
