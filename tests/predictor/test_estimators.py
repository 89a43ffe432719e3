"""Classifiers in scikit-learn's style as base models."""

import copy
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import torch
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, StandardScaler
from torch import nn

import omnitorch as ot
from omnitorch._predictor.estimators import takes_frames
from omnitorch._predictor.fingerprints import fingerprint, matches
from tests.predictor.test_models import SMALL, quick
from tests.problems import first_feature

X, Y = SMALL.x.numpy(), SMALL.y.numpy().astype(int)
KINDS = {
    "pipeline": lambda: make_pipeline(StandardScaler(), LogisticRegression()),
    "forest": lambda: RandomForestClassifier(5, random_state=0),
    "boosting": lambda: HistGradientBoostingClassifier(max_iter=3),
    "neighbours": KNeighborsClassifier,
    "calibrated": lambda: CalibratedClassifierCV(LogisticRegression(), method="isotonic", cv=2),
    "search": lambda: GridSearchCV(LogisticRegression(), {"C": [0.1, 1.0]}, cv=2),
}


class Rule:
    def __init__(self, classes, slope=1.0):
        self.classes_, self.slope, self.calls = np.array(classes), slope, 0

    def predict_proba(self, rows):
        assert type(rows) is np.ndarray
        self.calls += 1
        rows *= self.slope
        yes = 1 / (1 + np.exp(-rows[:, 0]))
        return np.stack([yes if label else 1 - yes for label in self.classes_], axis=1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_classifier_is_a_model_and_only_it_loads(kind, tmp_path):
    model = KINDS[kind]().fit(X, Y)
    omni = quick(model)
    by_scores = quick(None, scores=model.predict_proba(X), output="probs")
    assert torch.equal(omni(X), by_scores(X, scores=model.predict_proba(X)))
    # With features= the model is not probed, so the digest alone must tell.
    omni = quick(model, features=lambda x: x)
    omni.save(tmp_path / "omni")
    joblib.dump(model, tmp_path / "model")
    again = KINDS[kind]().fit(X, Y)
    for same in (model, pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "model"), again):
        assert torch.equal(ot.load(tmp_path / "omni", same, features=lambda x: x)(X), omni(X))
    for other in (KINDS[kind]().fit(X, 1 - Y), KINDS[kind]().fit(X[1:], Y[1:]), lambda x: x[:, 0]):
        with pytest.raises(ValueError, match="different base model"):
            ot.load(tmp_path / "omni", other, features=lambda x: x)


def test_the_digest_is_the_same_in_a_new_process(tmp_path):
    models = [make().fit(X, Y) for make in KINDS.values()]
    joblib.dump(models, tmp_path / "models")
    script = (
        "import sys, joblib; from omnitorch._predictor import fingerprint;"
        "print(*map(fingerprint, joblib.load(sys.argv[1])))"
    )
    found = subprocess.check_output([sys.executable, "-c", script, tmp_path / "models"], text=True)
    assert found.split() == list(map(fingerprint, models))


def test_settings_count_only_if_predictions_depend_on_them():
    model = KNeighborsClassifier().fit(X, Y)
    assert fingerprint(copy.copy(model).set_params(n_jobs=2)) == fingerprint(model)
    assert fingerprint(copy.copy(model).set_params(n_neighbors=9)) != fingerprint(model)


def test_the_order_of_the_classes_is_minded_and_the_rows_are_left_alone():
    x = SMALL.x.clone()
    expected = quick(lambda x: 2 * x[:, 0])(x)
    for classes in ([0, 1], [1, 0], [True, False]):
        torch.testing.assert_close(quick(Rule(classes, 2.0), x)(x), expected, atol=2e-3, rtol=0)
    assert torch.equal(x, SMALL.x)


@pytest.mark.parametrize("classes", [[0], [0, 1, 2]])
def test_other_numbers_of_classes_are_refused(classes):
    with pytest.raises(ValueError, match="binary classifier, but its classes_ are '0'"):
        quick(Rule(classes))


def test_a_module_with_predict_proba_is_still_called():
    class Both(nn.Sequential):
        def predict_proba(self, x):
            return self(x).sigmoid()

    model = Both(first_feature())
    assert not takes_frames(model) and not takes_frames(model.predict_proba)
    assert torch.equal(quick(model)(X), quick(first_feature())(X))


def test_an_estimators_methods_serve_as_model_and_features(tmp_path):
    steps = KBinsDiscretizer(3, strategy="uniform"), LogisticRegression()
    model = make_pipeline(*steps).fit(X, Y)
    sparse = model[0].transform
    omni = quick(model.predict_proba, output="probs", features=sparse)
    assert torch.equal(omni(X), quick(model, features=lambda x: sparse(x.numpy()).toarray())(X))
    omni.save(tmp_path / "omni")
    assert torch.equal(ot.load(tmp_path / "omni", model, features=sparse)(X), omni(X))
    with pytest.raises(ValueError, match="different features"):
        ot.load(tmp_path / "omni", model, features=copy.copy(model[0]).fit(2 * X).transform)
    with pytest.raises(ValueError, match="different base model"):
        ot.load(tmp_path / "omni", model.decision_function, features=sparse)
    assert matches(model.predict_proba, None) and not matches(model, None)  # a file of version 1
