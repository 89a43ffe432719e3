"""The post-processors for several classes or labels. Each predicts (N, k) probabilities."""

from dataclasses import replace

import numpy as np
import pandas as pd
from probmetrics.calibrators import LogisticCalibrator
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from benchmarks.boosted import (
    FOLDS,
    STACK_SETTINGS,
    boost,
    category_types,
    objective,
    with_categories,
)
from benchmarks.cases import Part
from benchmarks.methods import Method, Predict, ours, probabilities
from benchmarks.methods import stack as binary_stack

_STACK_RATE = 0.1


def scores(part: Part) -> np.ndarray:
    return log_softmax(part.logits.double().numpy(), axis=1)


def best_weight(start: np.ndarray | float, direction: np.ndarray, y: np.ndarray) -> float:
    """How much of a direction to add to the scores, for the least log-loss."""

    def loss(weight: float) -> float:
        return -log_softmax(start + weight * direction, axis=1)[np.arange(len(y)), y].mean()

    return float(minimize_scalar(loss, bounds=(0, 5), method="bounded").x)


def temperature(rows: Part, seed: int) -> Predict:
    weight = best_weight(0.0, scores(rows), rows.y.numpy())
    return lambda part: softmax(weight * scores(part), axis=1)


def matrix_scaling(rows: Part, seed: int) -> Predict:
    fitted = LogisticCalibrator().fit(np.exp(scores(rows)), rows.y.numpy())
    return lambda part: fitted.predict_proba(np.exp(scores(part)))


def stack(rows: Part, seed: int) -> Predict:
    """LightGBMs with k outputs, from the tempered scores, weighed by their held-out values."""
    y, types = rows.y.numpy(), category_types(rows.raw)
    weight = best_weight(0.0, scores(rows), y)

    def inputs(part: Part) -> tuple[pd.DataFrame, np.ndarray]:
        start = log_softmax(weight * scores(part), axis=1)
        added = pd.DataFrame(start).add_prefix("_score")
        return pd.concat([with_categories(part.raw, types), added], axis=1), start

    (x, start), models = inputs(rows), []
    values = np.zeros_like(start)
    settings = {**STACK_SETTINGS, **objective(start.shape[1]), "learning_rate": _STACK_RATE}
    for fold in range(FOLDS):
        held_out = np.arange(len(y)) % FOLDS == fold
        models.append(boost(x, y, held_out, start, seed=seed + fold, **settings))
        values[held_out] = models[-1].predict(x[held_out], raw_score=True)
    share = best_weight(start, values, y)

    def predict(part: Part) -> np.ndarray:
        x, start = inputs(part)
        added = np.mean([model.predict(x, raw_score=True) for model in models], axis=0)
        return softmax(start + share * added, axis=1)

    return predict


def platt(rows: Part, seed: int) -> Predict:
    fitted = LogisticRegression(C=1e6).fit(rows.logits[:, None], rows.y)
    return lambda part: fitted.predict_proba(part.logits[:, None])[:, 1]


def one_output(part: Part, output: int) -> Part:
    """The binary problem of one label, or of one class against the rest."""
    if part.y.ndim == 2:
        return replace(part, logits=part.logits[:, output], y=part.y[:, output])
    rest = part.logits.clone()
    rest[:, output] = -np.inf
    logits = part.logits[:, output] - rest.logsumexp(1)
    return replace(part, logits=logits, y=(part.y == output).float())


def for_each(binary: Method) -> Method:
    def method(rows: Part, seed: int) -> Predict:
        fits = [binary(one_output(rows, own), seed) for own in range(rows.logits.shape[1])]

        def predict(part: Part) -> np.ndarray:
            probs = np.stack([fit(one_output(part, own)) for own, fit in enumerate(fits)], axis=1)
            return probs if part.y.ndim == 2 else probs / probs.sum(1, keepdims=True)

        return predict

    return method


FOR_CLASSES: dict[str, Method] = {
    "base model": lambda rows, seed: lambda part: np.exp(scores(part)),
    "temperature": temperature,
    "SMS": matrix_scaling,
    "the stack": stack,
    "each class": for_each(ours()),
    "omnitorch": ours(task="multiclass"),
}
FOR_LABELS: dict[str, Method] = {
    "base model": lambda rows, seed: probabilities,
    "Platt scaling": for_each(platt),
    "the stack": for_each(binary_stack),
    "each label": for_each(ours()),
    "omnitorch": ours(task="multilabel"),
}
