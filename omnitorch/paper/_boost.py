"""Deterministic boosting for proper calibration and multiaccuracy (Algorithm 10)."""

from typing import Literal

import torch

from omnitorch._core import Stored, check_count
from omnitorch.paper._boosted_head import BoostedHead, after_step, first_predictions
from omnitorch.paper._sample import OfflinePredictor, read_sample
from omnitorch.paper._violations import OutOfRowsError, ViolationSearch
from omnitorch.typing import ArrayLike, Data, Features, Groups, Hypotheses, Losses, Model, Output


def boost(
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
    epsilon: float = 0.02,
    calibration_test: Literal["weak_learner", "cdf"] = "weak_learner",
    fresh_rows: int | None = None,
    line_search: bool = False,
    max_steps: int = 1000,
) -> OfflinePredictor:
    """Add the function that correlates most with the residuals, until none does.

    Each step searches the groups, the hypotheses and the calibration in that order, and corrects
    the first violation.

    Args:
        model: Where to start, or None for 1/2. Its logit is also one more feature unless the class
            is `Finite`.
        data, output, features, groups, losses, weights, scores, seed: As in `omnitorch.fit`.
        hypotheses: Any class, by default `Stumps`.
        epsilon: The multiaccuracy and threshold calibration error to reach.
        calibration_test: The exact ``"weak_learner"`` for thresholds of the prediction, or the
            search by ``"cdf"``, which tries the thresholds at the predictions' quantiles.
        fresh_rows: Give each search this many rows that no other has seen, as the paper's proof
            does. It needs several times 1 / epsilon². By default every search uses all the rows.
        line_search: Take the step that is best for the squared error, in place of the paper's
            epsilon / 2. It gains at least as much, and needs far fewer steps.
        max_steps: The most steps, each with at most one oracle call. The paper's bound is 8 / ε².

    Returns:
        A deterministic predictor. Its ``summary`` has ``steps``, ``oracle_calls``, the ``rows``
        searched and ``stop_reason``: ``"converged"`` when no search finds a violation, or else
        ``"max_steps"`` or ``"out_of_rows"``.

    Raises:
        ValueError: An option is out of range, or the rows are too few or unusable as in `fit`.

    Example:
        >>> x = torch.linspace(0, 1, 200)[:, None]
        >>> boost(None, (x, x[:, 0] > 0.5), epsilon=0.1).summary["stop_reason"]
        'converged'
    """
    if not 0 < epsilon <= 1:
        raise ValueError(f"epsilon must lie in (0, 1], got {epsilon!r}")
    if calibration_test not in ("weak_learner", "cdf"):
        raise ValueError(f'calibration_test must be "weak_learner" or "cdf": {calibration_test!r}')
    check_count("max_steps", max_steps)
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
    if fresh_rows is not None and check_count("fresh_rows", fresh_rows) > len(sample.rows):
        raise ValueError(f"fresh_rows is {fresh_rows}, but the data has {len(sample.rows)} rows")
    sources: list[str] = []
    atoms: list[Stored] = []
    sizes: list[float] = []
    with torch.inference_mode(False):
        search = ViolationSearch(sample, epsilon, fresh_rows, by_cdf=calibration_test == "cdf")
        preds = first_predictions(sample.rows.view)
        try:
            while (found := search.first_violation(preds)) and len(atoms) < max_steps:
                size = found.best_size if line_search else epsilon / 2
                preds = after_step(preds, torch.tensor(size, dtype=torch.float32), found.values)
                sources.append(found.source)
                atoms.append(found.atom)
                sizes.append(size)
            reason = "max_steps" if found else "converged"
        except OutOfRowsError:
            reason = "out_of_rows"
    lengths = torch.tensor(sizes, dtype=torch.float32)
    head = BoostedHead(search.inputs.encoder, sample.sees_logit, sources, atoms, lengths)
    return sample.predictor(
        head,
        steps=len(atoms),
        oracle_calls=search.oracle_calls,
        rows=search.rows_used,
        stop_reason=reason,
    )
