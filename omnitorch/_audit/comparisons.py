"""Log-loss and the user's own losses: against competitors, and against what was promised."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from omnitorch._audit.intervals import interval
from omnitorch._audit.records import INFINITE_LOG_LOSS, LOG_LOSS, Comparison, Cost
from omnitorch._audit.sample import Forecast, Sample, read_sample
from omnitorch.losses import (
    Custom,
    FiniteLosses,
    Loss,
    _as_loss_class,
    _decide,
    _incurred,
    _promised,
)

_IMAGINED, _FEWEST_IMAGINED = 8, 2  # sets of outcomes
_IMAGINED_VALUES = 2**20

_Costs = Callable[[Tensor], Tensor]
"""From (N, k) outcomes to the cost of each row that counts."""


def generators(seed: int) -> list[np.random.Generator]:
    """One for the tests and one for the costs, so that adding a loss changes no p-value."""
    return np.random.default_rng(seed % 2**64).spawn(2)


def read_losses(losses: Any) -> dict[str, Loss]:
    if losses is None:
        return {}
    found = _as_loss_class(losses)
    if not isinstance(found, FiniteLosses):
        raise TypeError(
            f"losses must be one loss, a list or a mapping from names, not the class {found!r}; "
            "the regret bound already covers every bounded loss"
        )
    names = list(map(str, losses) if isinstance(losses, Mapping) else map(_name, found.losses))
    if LOG_LOSS in names:
        raise ValueError(f"losses cannot use the name {LOG_LOSS!r}, which is always compared")
    names = [f"{name} [{i}]" if names.count(name) > 1 else name for i, name in enumerate(names)]
    return dict(zip(names, found.losses, strict=True))


def _name(loss: Loss) -> str:
    return getattr(loss.function, "__name__", "Custom") if isinstance(loss, Custom) else repr(loss)


def log_losses(sample: Sample, forecast: Forecast, labels: Tensor) -> Tensor:
    """Each row's, as the mean over its labels."""
    each = forecast.log_losses(labels, sample.task)[sample.kept]
    return each.nan_to_num(posinf=INFINITE_LOG_LOSS).mean(1)


def clipped_rows(sample: Sample, forecasts: Iterable[Forecast]) -> int:
    """How many rows have an outcome that one of the models held to be impossible."""
    each = torch.cat([own.log_losses(sample.labels, sample.task) for own in forecasts], 1)
    return int(each[sample.kept].isinf().any(1).sum())


@dataclass
class Ledger:
    """Means over the rows, each with an interval of its own."""

    sample: Sample
    losses: dict[str, Loss]
    level: float
    generator: np.random.Generator

    def __post_init__(self) -> None:
        self._actions = self._decisions(self.sample.forecast)

    def mean(self, values: Tensor) -> float:
        return float(self.sample.mass @ values / self.sample.mass.sum())

    def costs(self) -> list[Cost]:
        """What acting on the predictions costs, beside what they promise."""
        sample, found = self.sample, []
        probs = self._for_losses(sample.forecast.probs)
        for name, actions in self._actions.items():
            promised = _promised(self.losses[name], actions, probs, sample.task)[sample.kept]
            real = partial(self._incurred, name, actions)
            gap, low, high = self._interval(real, lambda _, own=promised: own, sample.forecast)  # type: ignore[misc]
            cost = self.mean(real(sample.labels))
            found.append(Cost(name, cost, cost - gap, low, high, not low <= 0 <= high))
        return found

    def compare(self, competitor: str, other: Forecast) -> Iterator[Comparison]:
        sample, own = self.sample, self.sample.forecast
        between = Forecast((own.probs + other.probs) / 2)

        def row(loss: str, costs: list[_Costs], changed: int | None, clipped: int) -> Comparison:
            difference, low, high = self._interval(costs[0], costs[1], between)
            ours, theirs = (self.mean(each(sample.labels)) for each in costs)
            figures = difference, low, high, not low <= 0 <= high, ours, theirs
            return Comparison(competitor, loss, *figures, changed, clipped)

        surprises: list[_Costs] = [partial(log_losses, sample, each) for each in (own, other)]
        yield row(LOG_LOSS, surprises, None, clipped_rows(sample, (own, other)))
        for name, theirs in self._decisions(other).items():
            both = self._actions[name], theirs
            differ = (both[0] != theirs).reshape(len(theirs), -1).any(1)[sample.kept]
            costs: list[_Costs] = [partial(self._incurred, name, actions) for actions in both]
            yield row(name, costs, int(differ.sum()), 0)

    def _for_losses(self, columns: Tensor) -> Tensor:
        return columns[:, 0].double() if self.sample.task == "binary" else columns.double()

    def _decisions(self, forecast: Forecast) -> dict[str, Tensor]:
        probs, task = self._for_losses(forecast.probs), self.sample.task
        return {name: _decide(loss, probs, task) for name, loss in self.losses.items()}

    def _incurred(self, name: str, actions: Tensor, labels: Tensor) -> Tensor:
        task = self.sample.task
        target = labels.byte().argmax(1) if task == "multiclass" else self._for_losses(labels)
        costs = _incurred(self.losses[name], actions, target, task).detach()[self.sample.kept]
        if not costs.isfinite().all():
            raise ValueError(f"the loss {name!r} is NaN or infinite on some rows; clip it")
        return costs.double()

    def _interval(self, first: _Costs, second: _Costs, likely: Forecast) -> tuple[float, ...]:
        def gaps(labels: Tensor) -> Tensor:
            return first(labels) - second(labels)

        sample = self.sample
        outcomes = self._imagined(sample.as_sampled(likely.probs))
        imagined = ((gaps(labels), sample.mass_if(labels)) for labels in outcomes)
        return interval(gaps(sample.labels), imagined, sample.mass, sample.units, self.level)

    def _uniform(self, shape: tuple[int, ...]) -> Tensor:
        """Random numbers, which rows with one id share as often as they share their outcomes."""
        sample, numbers = self.sample, torch.from_numpy(self.generator.random(shape))
        if sample.units.clustered:
            own = numbers[sample.kept]
            shared = torch.from_numpy(self.generator.random((sample.units.count, shape[1])))
            together = self.generator.random((len(own), 1)) ** 2 < sample.correlation
            numbers[sample.kept] = shared[sample.units.codes].where(torch.from_numpy(together), own)
        return numbers

    def _imagined(self, probs: Tensor) -> Iterator[Tensor]:
        """Outcomes drawn from the probabilities. Each row's draws are evenly spread."""
        exclusive = self.sample.task == "multiclass"
        starts = self._uniform((len(probs), 1) if exclusive else probs.shape)
        ends = probs.double().cumsum(1) if exclusive else probs
        sets = min(max(_IMAGINED_VALUES // probs.numel(), _FEWEST_IMAGINED), _IMAGINED)
        for step in range(sets):
            uniform = (starts + step / sets).frac()
            if exclusive:
                drawn = (ends < uniform * ends[:, -1:]).sum(1)
                yield one_hot(drawn, probs.shape[1]).bool()
            else:
                yield uniform < probs


def compare(
    preds: Tensor, other: Tensor, target: Tensor, losses: dict[str, Loss], **reading: Any
) -> list[Comparison]:
    """An audit's comparisons with one other model, at 95%, without its tests."""
    sample = read_sample(preds, target, **reading)
    ((name, rival),) = sample.competitors(other).items()
    return list(Ledger(sample, losses, 0.05, generators(0)[1]).compare(name, rival))
