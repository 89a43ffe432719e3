"""Oracle-efficient offline omniprediction (Algorithm 5)."""

import math
from typing import Literal

import torch

from omnitorch._core import check_count
from omnitorch._game import DOWAL, FrankWolfe
from omnitorch._messages import warn
from omnitorch.paper._atoms import NumberingOracle, join_atoms
from omnitorch.paper._rounds import Rounds
from omnitorch.paper._sample import OfflinePredictor, read_sample
from omnitorch.typing import ArrayLike, Data, Features, Groups, Hypotheses, Losses, Model, Output

_FAILURE_PROBABILITY = 0.05
_USUAL_ROUNDS = 200


def oracle_efficient(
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
    rows_per_round: int | None = None,
    calls_per_round: int | Literal["auto"] | None = "auto",
    steps: Literal["fixed", "corrective"] = "corrective",
    max_members: int | None = None,
    grid_size: int | None = None,
    printed: bool | None = None,
) -> OfflinePredictor:
    """APCAL on one half of the rows against a DOWAL on the other, and the mixture of its rounds.

    There is no anchor. The DOWAL follows the regularised leader with η = 1 / √T, solves each round
    by Frank-Wolfe towards a duality gap of η, and plays the mean of T ln(T / 0.05) atoms drawn from
    the solution.

    Args:
        model: None, or a base model, whose logit is one more feature unless the class is `Finite`.
        data, output, features, groups, losses, weights, scores, seed: As in `omnitorch.fit`.
        hypotheses: Any class, by default `Stumps`.
        rounds: The most rounds T. Each half has T · rows_per_round rows, and the rest are unused.
        rows_per_round: By default 1 if ``printed``. Otherwise enough to spread the rows over
            ``rounds``, or over at most 200.
        calls_per_round: The most oracle calls in a round. None is the paper's: as many as the gap
            needs, which with fixed steps can be of the order of T^1.5. Rounds that end above the
            gap bring a warning. ``"auto"`` is None if ``printed``. Otherwise it is one call, which
            follows the solution from round to round without aiming for the gap.
        steps: Frank-Wolfe's steps: the paper's 2 / (t + 1), or fully corrective ones, which reach
            the gap in far fewer calls.
        max_members, grid_size: As in `online_to_batch`.
        printed: True is the algorithm that the proof covers. False mixes only the last half of the
            rounds, adapts APCAL's step size to its payoffs and halves the default grid, which gives
            a far better mean. By default it is True only with ``calls_per_round=None``.

    Returns:
        A predictor whose ``sample`` is the mixture and whose call is the mixture's mean. Its
        ``summary`` has ``rounds``, ``members``, ``oracle_calls`` and ``unconverged_rounds``, which
        counts those whose last measured gap was above η. The paper's bound needs that to be 0.

    Raises:
        ValueError: An option is out of range, or the rows are too few or unusable as in `fit`.
    """
    if steps not in ("fixed", "corrective"):
        raise ValueError(f'steps must be "fixed" or "corrective", got {steps!r}')
    printed = calls_per_round is None if printed is None else printed
    follows = calls_per_round == "auto" and not printed
    if calls_per_round == "auto":
        calls_per_round = 1 if follows else None
    if calls_per_round is not None:
        check_count("calls_per_round", calls_per_round)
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
    available = len(sample.rows) // 2
    if rows_per_round is None:
        rows_per_round = 1 if printed else _spread(available, rounds)
    apcal = Rounds(sample, available, rounds, rows_per_round, max_members, grid_size, printed)
    half = sample.take(slice(apcal.rows_used, 2 * apcal.rows_used))
    with torch.inference_mode(False):
        oracle, inputs = NumberingOracle(half.oracle()), sample.inputs
        encoder = oracle.inner.inputs.encoder
        # Dividing by a round's rows keeps the objective, and so the gap, on the paper's scale.
        solver: FrankWolfe[int] = FrankWolfe(half.rows.weights[None].double() / rows_per_round)
        dowal, step_size, unconverged = DOWAL(solver), apcal.horizon**-0.5, 0
        draws = math.ceil(apcal.horizon * math.log(apcal.horizon / _FAILURE_PROBABILITY))
        # Fixed steps reach a gap of ε within 27 m / ε calls, so this limit stops only rounding.
        limit = calls_per_round or math.ceil(27 * apcal.horizon / step_size)
        for index, span in apcal:
            if index:
                gap = solver.solve(
                    dowal.labels, oracle, tolerance=step_size, max_calls=limit, steps=steps
                )
                unconverged += gap > step_size
                solver.prune()
            shares = dowal.resample(draws, sample.generator)[0].float()
            apcal.keep(index, torch.tensor(solver.atoms, dtype=torch.int64), shares)
            preds = apcal.mean(shares.double() @ solver.atom_values[0], half.rows.view)
            dowal.observe(half.rows.target[None].double() - preds, step_size)
            own = encoder(inputs[span])
            values = [oracle.atoms[number](own) for number in solver.atoms]
            apcal.play(shares @ torch.cat([shares.new_zeros(0, len(own)), *values]), span)
    if unconverged and not follows:
        warn(
            f"{unconverged} of {apcal.horizon} rounds ended above the duality gap that the paper's "
            f"bound needs: {_advice(calls_per_round, steps)}"
        )
    atoms = join_atoms([oracle.atoms[number] for number in apcal.used_atoms().tolist()])
    return apcal.predictor(
        encoder, atoms, oracle_calls=oracle.calls, unconverged_rounds=unconverged
    )


def _spread(rows: int, rounds: int | None) -> int:
    """The rows in each round."""
    if rounds is None:
        return max(math.ceil(rows / _USUAL_ROUNDS), 1)
    return max(rows // check_count("rounds", rounds), 1)


def _advice(calls_per_round: int | None, steps: str) -> str:
    if calls_per_round is None:
        return "the oracle's answers no longer lowered the objective"
    return "raise calls_per_round" + (', or pass steps="corrective"' if steps == "fixed" else "")
