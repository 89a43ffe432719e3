"""What a capable user does with LightGBM: a strong base model, a stack on it, and specialists."""

from dataclasses import dataclass

import lightgbm as lgb
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

_PATIENCE = 30
STACK_SETTINGS = {"feature_fraction": 0.7, "lambda_l2": 1}
FOLDS = 4


def category_types(frame: pd.DataFrame) -> dict[str, pd.CategoricalDtype]:
    text = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    return {name: pd.CategoricalDtype(sorted(frame[name].dropna().unique())) for name in text}


def with_categories(frame: pd.DataFrame, types: dict[str, pd.CategoricalDtype]) -> pd.DataFrame:
    """Unseen levels become missing."""
    coded = {
        name: pd.Categorical.from_codes(kind.categories.get_indexer(frame[name]), dtype=kind)
        for name, kind in types.items()
    }
    return frame.assign(**coded)


def boost(
    x: pd.DataFrame,
    y: np.ndarray,
    held_out: np.ndarray,
    start: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    **settings: object,
) -> lgb.Booster:
    """Boost at a rate of 0.05 until the rows ``held_out`` stop gaining."""

    def dataset(rows: np.ndarray, reference: lgb.Dataset | None = None) -> lgb.Dataset:
        offsets, sizes = (None if part is None else part[rows] for part in (start, weights))
        return lgb.Dataset(x[rows], y[rows], reference, weight=sizes, init_score=offsets)

    train = dataset(~held_out)
    return lgb.train(
        {"objective": "binary", "learning_rate": 0.05, "verbose": -1, **settings},
        train,
        5000,
        valid_sets=[dataset(held_out, train)],
        callbacks=[lgb.early_stopping(_PATIENCE, verbose=False)],
    )


def objective(outputs: int) -> dict[str, object]:
    return {"objective": "multiclass", "num_class": outputs} if outputs > 1 else {}


def base_logits(frame: pd.DataFrame, y: np.ndarray, seed: int, outputs: int = 1) -> np.ndarray:
    """Trained on the first ``len(y)`` rows, of which a fifth stop it. Logits for all the rows."""
    x = with_categories(frame, category_types(frame.head(len(y))))
    model = boost(x.head(len(y)), y, np.arange(len(y)) % 5 == 0, seed=seed, **objective(outputs))
    return model.predict(x, raw_score=True)


@dataclass
class Stack:
    """LightGBMs on the raw columns and the Platt-scaled logit, which they start from."""

    types: dict[str, pd.CategoricalDtype]
    platt: LogisticRegression
    shift: float
    models: list[lgb.Booster]

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        logits: np.ndarray,
        y: np.ndarray,
        seed: int,
        cost: float | None = None,
    ) -> "Stack":
        """With a false positive's ``cost``, one model, whose sign decides for that cost alone."""
        platt = LogisticRegression(C=1e6).fit(logits[:, None], y)
        shift = 0.0 if cost is None else float(np.log((1 - cost) / cost))
        weights = None if cost is None else 2 * np.where(y == 1, 1 - cost, cost)
        stack = cls(category_types(frame), platt, shift, [])
        x, start = stack._inputs(frame, logits)
        for fold in range(FOLDS if cost is None else 1):
            held_out = np.arange(len(y)) % FOLDS == fold
            settings = {**STACK_SETTINGS, "seed": seed + fold}
            stack.models.append(boost(x, y, held_out, start, weights, **settings))
        return stack

    def logits(self, frame: pd.DataFrame, logits: np.ndarray) -> np.ndarray:
        x, start = self._inputs(frame, logits)
        return start + np.mean([model.predict(x, raw_score=True) for model in self.models], axis=0)

    def _inputs(self, frame: pd.DataFrame, logits: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        scaled = self.platt.decision_function(logits[:, None])
        return with_categories(frame, self.types).assign(_logit=scaled), scaled + self.shift
