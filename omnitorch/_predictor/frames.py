"""What a fit on a frame keeps: how its columns are encoded, and which the user's code gets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from omnitorch._core import Stored, checks, tracing
from omnitorch._data import Flattener
from omnitorch._frames import EncodedFrame, Encoder, Frame, Positions, Style, frame_of
from omnitorch._messages import TableError, listed, warn


class FrameReader(Stored, tag="frame_reader"):
    """Reads a frame by name, or a tensor in its place by position.

    Args:
        encoder: Gives the features and the named groups.
        featured: Whether the columns are the features, rather than what the user's code returns.
        handed: What a module or a plain function gets, a "tensor" or the "frame", if there is one.
        estimated: The columns that each estimator gets, by its role.
        flattener: For a learner that takes neither gaps nor codes.
        style: Of the fit's frame, if any code gets a frame.
    """

    encoder: Encoder
    featured: bool
    handed: str | None
    estimated: dict[str, list[str]]
    flattener: Flattener | None

    def __init__(
        self,
        encoder: Encoder,
        featured: bool,
        handed: str | None,
        estimated: dict[str, list[str]],
        flattener: Flattener | None = None,
        style: Style | None = None,
    ) -> None:
        super().__init__(encoder=encoder, featured=featured, handed=handed, estimated=estimated)
        self.flattener, self.style = flattener, style
        self._positions = Positions(encoder) if encoder.numeric or encoder.matrix else None

    def with_encoder(self, encoder: Encoder) -> "FrameReader":
        if encoder is self.encoder:
            return self
        return FrameReader(
            encoder, self.featured, self.handed, self.estimated, self.flattener, self.style
        )

    @property
    def width(self) -> int | None:
        """That of a tensor in the frame's place, if the features are read from it."""
        return self._positions.width if self._positions and self.featured else None

    def as_frame(self, x: Any) -> Any:
        """A dict of columns, or one row as a dict or a Series, as a frame. Else ``x``."""
        wanted = {*self.encoder.columns, *(n for names in self.estimated.values() for n in names)}
        if isinstance(x, Mapping):
            if "x" in x and ("x" not in wanted or len(getattr(x["x"], "shape", ())) > 1):
                return x
        elif not (hasattr(type(x), "iloc") and x.ndim == 1 and any(n in x.index for n in wanted)):
            return x
        return frame_of({name: value for name, value in x.items() if str(name) in wanted})

    def read(self, x: Any) -> Any:
        """As `EncodedFrame`, unless ``x`` is no frame and only the user's code reads it."""
        encoder = self.encoder
        if isinstance(x, Frame) and self._stands_for_tensor(x):
            x = x.as_tensor()
        if isinstance(x, EncodedFrame):
            return x
        if not isinstance(x, Frame):
            return self._by_position(x) if self.featured or encoder.groups else x
        x.require(encoder.columns if self.handed == "tensor" else encoder.names)
        encoded = encoder.encode(x)
        if self.handed == "tensor":
            encoded = replace(encoded, tensor=x.select(encoder.columns).as_tensor())
        return replace(encoded, frame=x) if self.estimated or self.handed == "frame" else encoded

    def _stands_for_tensor(self, x: Frame) -> bool:
        """Whether there are no names to go by, since it or the fit's frame had none."""
        columns = self.encoder.columns
        if self._positions is None:
            return False
        if x.is_unnamed:
            return not set(columns) <= set(x.names)
        counted = all(name == str(place) for place, name in enumerate(columns))
        return counted and len(x.names) == len(columns) and set(columns).isdisjoint(x.names)

    def _by_position(self, x: Any) -> EncodedFrame:
        positions, columns = self._positions, self.encoder.columns
        if positions is None or not isinstance(x, Tensor):
            raise TableError(
                f"the predictor was fitted on a frame, so x must be a frame with the columns "
                f"{listed(self.encoder.names)}, not a {type(x).__name__}"
            )
        if not tracing():
            x, width = checks.convert(x, "x"), positions.width
            if x.shape[1:] != (width,) and (x.ndim, width) != (1, 1):
                raise ValueError(
                    f"wrong number of features: x must have shape (N, {width}), or be a frame "
                    f"with the columns {listed(columns)}, but has shape {tuple(x.shape)}"
                )
            if x.is_floating_point() and (wrong := x.isinf()).any():
                raise ValueError(f"x must be finite, but found {checks.first_where(x, wrong)}")
            if positions.lost:
                warn(
                    f"a tensor lacks the dates or rare levels of {listed(positions.lost)}, which "
                    "the predictor uses: pass the frame itself"
                )
        return positions.encode(x)

    def hand(self, x: EncodedFrame, role: str) -> Any:
        """The rows as the user's code in this role gets them."""
        columns = self.encoder.columns
        if role in self.estimated:
            frame, wanted = x.frame, self.estimated[role]
            if frame is None:
                assert x.tensor is not None
                table = x.tensor.cpu().reshape(len(x), -1)
                frame = frame_of(dict(zip(columns, table.T, strict=True)))
            # It may have been trained beside the ids, which a prediction need not have.
            return self._lend(frame, [n for n in wanted if n in columns or n in frame.names])
        if x.tensor is not None:
            return x.tensor
        return self._lend(x.frame, [name for name in columns if name in x.frame.names])

    def _lend(self, frame: Frame, names: list[str]) -> Any:
        frame = frame.select(names)
        return frame.lend() if self.style is None else self.style.lend(frame)

    def features(self, x: EncodedFrame) -> tuple[Tensor, Tensor]:
        """The features and the codes."""
        if self.flattener is None:
            return x.numbers, x.codes
        device = self.flattener.fills.device
        flat = self.flattener(x.numbers.to(device), x.codes.to(device)).to(x.numbers.device)
        return flat, x.codes[:, :0]

    def column_names(self) -> tuple[list[str], list[str]]:
        titles, categories = self.encoder.titles, self.encoder.categories
        if (flattener := self.flattener) is None:
            return list(titles), [own.name for own in categories]
        flags = [f"{titles[place]} (missing)" for place in flattener.flagged.tolist()]
        levels = [dict(enumerate(own.levels)) for own in categories]
        pairs = zip(flattener.categories.tolist(), flattener.levels.tolist(), strict=True)
        indicators = [f"{categories[i].name}={levels[i].get(code, '(spare)')}" for i, code in pairs]
        return [*titles, *flags, *indicators], []

    def explain(self, x: EncodedFrame, error: Exception) -> None:
        """Name the columns that may have made the user's code fail."""
        columns = self.encoder.columns
        if x.frame is not None and self.handed == "frame":
            x.frame.require(columns)
            if isinstance(error, TypeError | AttributeError):
                others = [n for n in columns if not torch.is_tensor(x.frame.select([n]).plain())]
                error.add_note(
                    f"Your code got the frame itself and not a tensor, since {listed(others)} "
                    "holds no numbers. Wrap a torch model in a function that picks its columns."
                )
        elif x.tensor is not None and self.handed == "tensor" and "NaN" in str(error):
            gaps = x.tensor.isnan().reshape(len(x), -1).any(0).tolist()
            if names := [name for name, gap in zip(columns, gaps, strict=True) if gap]:
                raise ValueError(
                    f"{error}; your code gets the missing values of {listed(names)} as NaN"
                ) from None

    def _state(self) -> dict[str, Any]:
        style = self.style and self.style.to_json()
        return {**super()._state(), "encoder": self.encoder.to_json(), "style": style}

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        style = state.get("style") and Style.from_json(state["style"])
        return cls(**{**state, "encoder": Encoder.from_json(state["encoder"]), "style": style})
