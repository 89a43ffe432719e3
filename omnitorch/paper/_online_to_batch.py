"""Online-to-batch conversion: Algorithm 3 on a sample, and the uniform mixture of its rounds."""

import math

import torch
from torch import Tensor

from omnitorch._core import Stored, check_count, checks
from omnitorch._game import Basis, needs_every_threshold
from omnitorch._oracles import Linked, Picked, Raw, Step
from omnitorch.hypotheses import Finite, Stumps
from omnitorch.paper._multiplicative_weights import MultiplicativeWeights
from omnitorch.paper._rounds import Rounds
from omnitorch.paper._sample import OfflinePredictor, Sample, read_sample
from omnitorch.typing import ArrayLike, Data, Features, Groups, Hypotheses, Losses, Model, Output

_FINITE_CUTS = 4096
"""A finite class's hypotheses share these. Each costs a coefficient in every member."""


def online_to_batch(
    model: Model | None,
    data: Data,
    *,
    hypotheses: Hypotheses | None = None,
    output: Output = "logits",
    features: Features | None = None,
    groups: Groups | None = None,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    scores: ArrayLike | None = None,
    seed: int = 0,
    rounds: int | None = None,
    rows_per_round: int = 1,
    max_cuts: int | None = 32,
    max_members: int | None = 2048,
    grid_size: int | None = None,
) -> OfflinePredictor:
    """Play online omniprediction once through the rows, and mix all of its predictors.

    The weak learner is multiplicative weights over a cover of the class, built from the sample's
    features. There is no anchor.

    Args:
        model: None, or a base model, whose logit is one more feature for `Stumps`.
        data, output, features, groups, losses, weights, scores, seed: As in `omnitorch.fit`.
        hypotheses: `Stumps` (the default) or `Finite`.
        rounds: The most rounds. By default, as many as the rows allow.
        rows_per_round: The paper has 1. With more, a round's payoff is their mean.
        max_cuts: For `Stumps`, the thresholds of each feature, at its quantiles. Every other one
            differs from one of them on at most 1 / max_cuts of the rows. With proper or
            bounded-variation losses, H `Finite` hypotheses are cut at all their values in the
            sample, up to 4,096 / H or 2 √rounds each, whichever is more; beyond that, at as many
            quantiles. None cuts at every value, in both cases.
        max_members: Keep this many rounds' predictors, drawn at random, which adds an error of
            about 1 / √max_members. None keeps all of them.
        grid_size: The values that a draw can take. The paper has rounds + 1; by default about
            4 √rounds, which gives the same rate.

    Returns:
        A predictor whose ``sample`` is the mixture and whose call is the mixture's mean. Its
        ``summary`` has ``rounds``, ``members`` and ``cover``, the number of functions.

    Raises:
        ValueError: An option is out of range, or the rows are too few or unusable as in `fit`.
        TypeError: The class is neither `Stumps` nor `Finite`.
    """
    if not (hypotheses is None or isinstance(hypotheses, Finite | Stumps)):
        raise TypeError(
            "online_to_batch needs a class that it can cover, Stumps() or Finite(...); for a "
            "neural class use oracle_efficient"
        )
    if max_cuts is not None:
        check_count("max_cuts", max_cuts)
    sample = read_sample(
        model,
        data,
        hypotheses=hypotheses,
        output=output,
        features=features,
        groups=groups,
        losses=losses,
        weights=weights,
        scores=scores,
        seed=seed,
    )
    apcal = Rounds(sample, len(sample.rows), rounds, rows_per_round, max_members, grid_size)
    inputs, cover = sample.inputs, _cover(sample, max_cuts, apcal.horizon)
    numbers = torch.arange(len(cover(inputs[:1])))
    learner = MultiplicativeWeights(horizon=apcal.horizon)
    for index, span in apcal:
        values, coefficients = cover(inputs[span]).double(), learner._coefficients(len(numbers))
        apcal.keep(index, numbers, coefficients)
        learner._reward(values @ apcal.play(coefficients @ values, span).double())
    return apcal.predictor(Raw(), [cover], cover=len(numbers))


class Transposed(Stored, tag="transposed"):
    """A module that gives (N, K) values, as an atom, which gives (K, N)."""

    inner: Stored

    def __init__(self, inner: Stored) -> None:
        super().__init__(inner=inner)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.inner(inputs).T


def _cover(sample: Sample, max_cuts: int | None, rounds: int) -> Stored:
    """The finite class that stands for the hypotheses, as one atom with a value for each member."""
    inputs = sample.inputs
    if not inputs.shape[1]:
        raise ValueError("the hypothesis class is empty: its features have no columns")
    if isinstance(sample.hypotheses, Finite):
        if sample.losses is not None:
            checks.within(inputs, "with losses=, the scores of the hypotheses", 0, 1)
        if not needs_every_threshold(sample.losses):
            return Transposed(Basis.of(sample.losses) or Raw())
        if max_cuts is not None:  # 2 √T quantiles miss at most 1 / √T of a threshold's payoff
            max_cuts = max(_FINITE_CUTS // inputs.shape[1], math.ceil(2 * rounds**0.5))
    cuts = [_quantile_cuts(column, max_cuts)[:-1] for column in inputs.T]
    # Each column's last cut is the constant function, which is needed only once.
    cuts[0] = torch.cat([cuts[0], inputs.new_tensor([torch.inf])])
    picks = torch.repeat_interleave(torch.tensor([len(own) for own in cuts]))
    return Linked(Picked(picks), Step(torch.cat(cuts), torch.ones(len(picks), dtype=torch.float32)))


def _quantile_cuts(values: Tensor, count: int | None) -> Tensor:
    """Values up to the largest, with at most 1 / count of the rows strictly between two."""
    distinct = values.unique()
    if count is None or len(distinct) <= count:
        return distinct
    ranks = (torch.arange(1, count + 1) * len(values) + count - 1) // count - 1
    return values.sort().values[ranks].unique()
