"""The curves: an additive fit for each output against the rest."""

import math

import torch
from torch import Tensor, nn

from omnitorch._core import Ranks, Stored, by_output
from omnitorch._data import Rows, View
from omnitorch._fit.additive import Additive, fit_additive
from omnitorch._fit.anchor import Anchor, fit_anchor, one_output
from omnitorch._fit.reading import Reader
from omnitorch._oracles import Encoded, Standardized

_BUDGET = 400
"""The most ramps for one output. A fit's time grows with their square, so k outputs get fewer."""
_MOST_OUTPUTS, _FEWEST_EVENTS = 32, 20
_SCREENED_COLUMNS = 48


class Curves(Stored, tag="curves"):
    """Whole scores: an `Additive` for each of ``outputs``, and the anchor for the others."""

    reader: Reader
    anchor: Anchor
    outputs: Tensor
    additives: nn.ModuleList

    def __init__(
        self, reader: Reader, anchor: Anchor, outputs: Tensor, additives: list[Additive]
    ) -> None:
        super().__init__(reader=reader, anchor=anchor, outputs=outputs, additives=additives)

    def forward(self, view: View, anchored: Tensor) -> Tensor:
        columns, likelihood = self.reader(view), self.anchor.likelihood
        logits = torch.stack([additive(columns) for additive in self.additives])
        if len(self.additives) < anchored.shape[0]:
            logits = likelihood.logits(anchored).index_copy(0, self.outputs, logits)
        return likelihood.scores(logits)


def fit_curves(
    rows: Rows,
    reader: Reader,
    anchor: Anchor,
    screening: Tensor | None,
    held_out: Tensor,
    ranks: Ranks,
) -> tuple[Curves, Tensor] | None:
    """The fit on all the rows, and (folds + 1, k, N) scores: without each fold, and then with all.

    Of a wide table only some columns are used, chosen by the residuals of the (k, N) scores
    ``screening``. The result is None if every one of several outputs is too rare for curves.
    """
    outputs = _common_outputs(rows, ranks)
    if not outputs:
        return None
    likelihood, columns = anchor.likelihood, reader(rows.view)
    start = likelihood.logits(anchor(by_output(rows.view.logits)))
    first_logit = columns.shape[1] - len(start)
    used = torch.ones(len(outputs), first_logit, dtype=torch.bool)
    if screening is not None:
        first = columns.shape[1] - rows.view.features.shape[1]  # after the indicators
        target, probs = by_output(rows.target)[outputs], likelihood.probs(screening)[outputs]
        used[:, first:] = _screen(columns[:, first:first_logit], target, probs, rows.weights, ranks)
    logits, additives = start.repeat(len(held_out) + 1, 1, 1), []
    budget = round(_BUDGET / math.sqrt(len(outputs)))
    for output, wanted in zip(outputs, used, strict=True):
        own = one_output(rows, output)
        places = torch.cat([wanted.nonzero()[:, 0], torch.tensor([first_logit + output])])
        picked = columns if len(places) == columns.shape[1] else columns[:, places]
        line = anchor if rows.task == "binary" else fit_anchor(own, ranks)
        additive, logits[:, output] = fit_additive(own, picked, budget, line, held_out, ranks)
        additives.append(additive.reading(places))
    curves = Curves(reader, anchor, torch.tensor(outputs, device=logits.device), additives)
    return curves, likelihood.scores(logits)


def _common_outputs(rows: Rows, ranks: Ranks) -> list[int]:
    if rows.task == "binary":
        return [0]
    events, total = ranks.sum(rows.weights @ rows.target).cpu(), ranks.sum(rows.weights.sum()).cpu()
    events = events.minimum(total - events)
    order = events.argsort(descending=True, stable=True)[:_MOST_OUTPUTS]
    return sorted(order[events[order] >= _FEWEST_EVENTS].tolist())


def _screen(
    columns: Tensor, target: Tensor, probs: Tensor, weights: Tensor, ranks: Ranks
) -> Tensor:
    """For each output, the columns whose value or size goes with its residuals, far beyond chance.

    They are chosen on all the rows, so one that chance let in would look good when held out.
    """
    residuals, variances = weights * (target - probs), weights * probs * (1 - probs)
    encoder = ranks.first(lambda: Standardized.fit(columns))
    sums = torch.zeros(())
    for own, part in Encoded(encoder, columns, cache=False):
        shapes, spread = torch.stack([part, part.abs()]).clamp_(-3, 3), variances[:, own]
        sums = sums + torch.stack([residuals[:, own] @ shapes, spread @ shapes, spread @ shapes**2])
    slopes, means, squares = ranks.sum(sums)
    bias, total = ranks.sum(torch.stack([residuals, variances]).sum(2, keepdim=True))
    noise = (squares - means**2 / total).clamp(min=0) + 1
    scores = ((slopes - means * bias / total) ** 2 / noise).amax(0).cpu()
    best = scores.topk(min(_SCREENED_COLUMNS, scores.shape[1]))
    stands_out = best.values > 2 * math.log(2 * scores.numel()) + 2
    return torch.zeros_like(scores, dtype=torch.bool).scatter(1, best.indices, stands_out)
