"""The post-processors under comparison. Each takes a case and returns a function that predicts."""

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from mcgrad.methods import MCGrad
from multicalibration import MulticalibrationPredictor
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import omnitorch as ot
from benchmarks.cases import Case, Part

Predict = Callable[[Part], Tensor | np.ndarray]


def probabilities(part: Part) -> np.ndarray:
    return part.logits.double().sigmoid().numpy()


def base_model(case: Case, seed: int) -> Predict:
    return probabilities


def platt(case: Case, seed: int) -> Predict:
    fitted = LogisticRegression(C=1e6).fit(case.fit.logits[:, None].numpy(), case.fit.y.numpy())
    return lambda part: fitted.predict_proba(part.logits[:, None].numpy())[:, 1]


def isotonic(case: Case, seed: int) -> Predict:
    fitted = IsotonicRegression(out_of_bounds="clip").fit(probabilities(case.fit), case.fit.y)
    return lambda part: fitted.predict(probabilities(part))


def mcgrad(case: Case, seed: int) -> Predict:
    logging.getLogger("mcgrad").setLevel(logging.ERROR)
    raw = case.fit.raw
    numeric = [name for name in raw if pd.api.types.is_numeric_dtype(raw[name])]
    columns = {
        "numerical_feature_column_names": numeric,
        "categorical_feature_column_names": [name for name in raw if name not in numeric],
    }
    frame = raw.assign(_score=probabilities(case.fit), _outcome=case.fit.y.numpy())
    fitted = MCGrad().fit(frame, "_score", "_outcome", **columns)
    return lambda part: fitted.predict(
        part.raw.assign(_score=probabilities(part)), "_score", **columns
    )


def hkrr(case: Case, seed: int) -> Predict:
    """HKRR has no defaults, and loops over rows, groups and bins in Python.

    It gets all rows and the 15 most biased median splits as groups, 10 bins and 3 passes. The 100
    bins and 100 passes of its own example are some 300 times that work.
    """
    medians, residuals = case.fit.x.median(0).values, case.fit.y - case.fit.logits.sigmoid()
    chosen = (residuals @ (case.fit.x > medians).float()).abs().argsort(descending=True)[:15]

    def groups(part: Part) -> list[list[int]]:
        splits = (part.x > medians)[:, chosen].T
        return [list(range(len(part.y))), *(split.nonzero()[:, 0].tolist() for split in splits)]

    np.random.seed(seed)
    settings = {"lambda": 0.1, "alpha": 0.1, "max_iter": 3, "randomized": True, "use_oracle": False}
    fitted = MulticalibrationPredictor("HKRR")
    fitted.fit(probabilities(case.fit), case.fit.y.numpy(), groups(case.fit), settings)
    return lambda part: np.array(fitted.predict(probabilities(part), list(map(set, groups(part)))))


def ours(learner: Callable[..., ot.Predictor], **options: object) -> Callable[..., Predict]:
    """Unlike the peers, these run the base model themselves, and it counts in their times."""

    def method(case: Case, seed: int) -> Predict:
        omni = learner(case.model, (case.fit.x, case.fit.y), seed=seed, **options)
        return lambda part: omni(part.x)

    return method


def papers_settings(case: Case, seed: int) -> Predict:
    """Algorithm 5 on stumps, cut to 200 batched rounds of 4 oracle calls to bound its cost."""
    size = max(len(case.fit.y) // 400, 1)
    learner = ours(ot.paper.oracle_efficient, rounds=200, rows_per_round=size, calls_per_round=4)
    return learner(case, seed)


METHODS: dict[str, Callable[[Case, int], Predict]] = {
    "base model": base_model,
    "Platt scaling": platt,
    "isotonic regression": isotonic,
    "HKRR": hkrr,
    "MCGrad": mcgrad,
    "omnitorch": ours(ot.fit, progress=False),
    "omnitorch, Trees": ours(ot.fit, progress=False, hypotheses=ot.hypotheses.Trees()),
    "omnitorch, Algorithm 5": papers_settings,
    "omnitorch, boosting": ours(ot.paper.boost, epsilon=0.01, line_search=True, max_steps=100),
}

COST_RATIOS = torch.tensor([0.05, *np.arange(1, 10) / 10], dtype=torch.float32)


def costs(acts: Tensor, target: Tensor) -> Tensor:
    """Mean costs of (ratios, N) decisions: v for a false positive, 1 − v for a false negative."""
    v = COST_RATIOS[:, None]
    return torch.where(acts, v * (1 - target), (1 - v) * target).double().mean(1)


def specialists(case: Case, seed: int) -> Tensor:
    """The test costs of one network of the default class for each ratio, trained for that alone."""
    seen, new = (torch.cat([p.x, p.logits[:, None]], dim=1) for p in (case.fit, case.test))
    # Acting rather than not costs v − y, so that is the weight of a decision in [−1, 1].
    trained = (ot.hypotheses.MLP().minimize(seen, v - case.fit.y, seed=seed) for v in COST_RATIOS)
    return costs(torch.stack([rule(new) > 0 for rule in trained]), case.test.y)
