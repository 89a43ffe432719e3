import numpy as np
import pandas as pd
import pytest

import omnitorch as ot
from omnitorch.hypotheses import Stumps
from tests.frames.cases import LIBRARIES, patients

FRAME, Y, TRUTH = patients(3000)


@pytest.mark.parametrize("library", ["pandas", "Polars", "Arrow"])
def test_the_auditor_and_named_groups_find_a_wrong_category(library):
    preds, frame = np.where(FRAME.ward == "west", TRUTH / 3, TRUTH), LIBRARIES[library](FRAME)
    report = ot.audit(preds, Y, features=frame, groups=["ward", "smokes"], hypotheses=Stumps())
    assert report.groups[0].name == "ward=west" and report.groups_tested == 5
    assert report.findings["auditor"].p_value < 0.05
    given = ot.audit(preds, Y, groups=LIBRARIES[library](FRAME[["ward", "smokes"]]))
    assert [group.name for group in given.groups] == [group.name for group in report.groups]


@pytest.mark.parametrize(
    ("column", "count"),
    [
        (FRAME.age, 6),
        (FRAME.age.fillna(0).to_numpy() * 1e6 // 1, 5),
        (FRAME.seen, 11),
        (FRAME.seen.dt.strftime("%Y-%m-%d"), 11),
        (np.arange(3000) % 50, 50),
        (pd.Categorical(np.arange(3000) % 50 / 7), 50),
    ],
)
@pytest.mark.filterwarnings("ignore:group column")
def test_amounts_are_banded_and_dates_are_periods_but_codes_are_labels(column, count):
    assert ot.audit(TRUTH, Y, groups={"g": column}).groups_tested == count


def test_what_it_says_about_groups():
    with pytest.warns(UserWarning, match="differ only in letter case.*'MALE', 'Male'"):
        ot.audit(TRUTH, Y, groups=["Male", "MALE", "F"] * 1000)
    with pytest.raises(ValueError, match="no column 'wards'"):
        ot.audit(TRUTH, Y, features=FRAME, groups="wards")
    with pytest.raises(ValueError, match="need a frame as features="):
        ot.audit(TRUTH, Y, groups=["ward"])


@pytest.mark.parametrize("form", [set, np.array, pd.Index])
def test_names_may_come_in_any_container(form):
    names = form(["ward", "smokes"])
    report = ot.audit(TRUTH[:300], Y[:300], features=FRAME[:300], groups=names, hypotheses=Stumps())
    assert report.groups_tested == 5


def test_columns_that_share_a_name_all_count():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("aab"))
    report = ot.audit(TRUTH[:300], Y[:300], features=frame, groups=frame > 0, hypotheses=Stumps())
    assert report.groups_tested == 3
