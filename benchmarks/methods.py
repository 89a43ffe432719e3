"""The post-processors under comparison. Each takes rows and returns a function that predicts.

All of them get the raw columns and the base model's logits, so none pays for the base model.
"""

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd
from mcgrad.methods import MCGrad
from probmetrics.calibrators import LogisticCalibrator
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import omnitorch as ot
from benchmarks.boosted import FOLDS, Stack, category_types
from benchmarks.cases import Case, Part

Predict = Callable[[Part], Tensor | np.ndarray]
Method = Callable[[Part, int], Predict]


def probabilities(part: Part) -> np.ndarray:
    return part.logits.double().sigmoid().numpy()


def stack(rows: Part, seed: int) -> Predict:
    fitted = Stack.fit(rows.raw, rows.logits.numpy(), rows.y.numpy(), seed)
    return lambda part: expit(fitted.logits(part.raw, part.logits.numpy()))


def catboost_stack(rows: Part, seed: int) -> Predict:
    """The stack with CatBoost's oblivious trees, which are the kind that a predictor stores."""
    from catboost import CatBoostClassifier, Pool  # only this comparison needs it

    platt = LogisticRegression(C=1e6).fit(rows.logits[:, None], rows.y)
    text = list(category_types(rows.raw))

    def inputs(part: Part) -> pd.DataFrame:
        start = platt.decision_function(part.logits[:, None])
        return part.raw.fillna(dict.fromkeys(text, "")).assign(_logit=start)

    x, y, models = inputs(rows), rows.y.numpy(), []
    for fold in range(FOLDS):
        held_out = np.arange(len(y)) % FOLDS == fold
        train, stop = (
            Pool(x[r], y[r], text, baseline=x["_logit"][r]) for r in (~held_out, held_out)
        )
        model = CatBoostClassifier(learning_rate=0.15, random_seed=seed, allow_writing_files=False)
        models.append(model.fit(train, eval_set=stop, early_stopping_rounds=30, verbose=False))

    def predict(part: Part) -> np.ndarray:
        x = inputs(part)
        return expit(
            x["_logit"].to_numpy() + np.mean([m.predict(x, "RawFormulaVal") for m in models], 0)
        )

    return predict


def quadratic(rows: Part, seed: int) -> Predict:
    def both(part: Part) -> np.ndarray:
        return np.stack([1 - probabilities(part), probabilities(part)], axis=1)

    fitted = LogisticCalibrator().fit(both(rows), rows.y.long().numpy())
    return lambda part: fitted.predict_proba(both(part))[:, 1]


def mcgrad(rows: Part, seed: int) -> Predict:
    logging.getLogger("mcgrad").setLevel(logging.ERROR)
    raw = rows.raw
    numeric = [name for name in raw if pd.api.types.is_numeric_dtype(raw[name])]
    columns = {
        "numerical_feature_column_names": numeric,
        "categorical_feature_column_names": [name for name in raw if name not in numeric],
    }
    frame = raw.assign(_score=probabilities(rows), _outcome=rows.y.numpy())
    fitted = MCGrad().fit(frame, "_score", "_outcome", **columns)
    return lambda part: fitted.predict(
        part.raw.assign(_score=probabilities(part)), "_score", **columns
    )


def ours(**options: object) -> Method:
    def method(rows: Part, seed: int) -> Predict:
        data = rows.raw, rows.y
        omni = ot.fit(None, data, scores=rows.logits, seed=seed, progress=False, **options)
        return lambda part: omni(part.raw, scores=part.logits)

    return method


METHODS: dict[str, Method] = {
    "the stack": stack,
    "quadratic scaling": quadratic,
    "omnitorch": ours(),
    "MCGrad": mcgrad,
    "base model": lambda rows, seed: probabilities,
    "omnitorch, no oracle": ours(max_epochs=0),
    "omnitorch, MLP alone": ours(hypotheses=ot.hypotheses.MLP()),
    "omnitorch, Trees alone": ours(hypotheses=ot.hypotheses.Trees()),
    "CatBoost": catboost_stack,
}
ON_REQUEST = {"CatBoost"}

COST_RATIOS = [0.05, *(tenths / 10 for tenths in range(1, 10))]


def cost(acts: np.ndarray, test: Part, ratio: float) -> float:
    """The mean cost of decisions: ``ratio`` for a false positive, the rest for a false negative."""
    y = test.y.double().numpy()
    return float(np.where(acts, ratio * (1 - y), (1 - ratio) * y).mean())


def specialist(case: Case, seed: int, ratio: float) -> np.ndarray:
    """The test decisions of a LightGBM that was trained for this one cost."""
    rows, test = case.fit, case.test
    fitted = Stack.fit(rows.raw, rows.logits.numpy(), rows.y.numpy(), seed, cost=ratio)
    return fitted.logits(test.raw, test.logits.numpy()) > 0
