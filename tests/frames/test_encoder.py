"""What the learner is given, against pandas' own reading of the same columns."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import torch

from omnitorch._frames import Encoder, Frame
from omnitorch._predictor import ModelAdapter, read_rows
from tests.frames.cases import LIBRARIES, assert_same, native, patients

FRAME, Y, _ = patients(300)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("library", LIBRARIES)
def test_numbers_gaps_calendars_and_codes(library):
    adapter, rows = native(LIBRARIES[library](FRAME))
    seen = FRAME.seen.dt
    expected = {"age": FRAME.age, "seen (weekday)": seen.weekday, "seen (month)": seen.month}
    expected |= {"seen (hour)": seen.hour, "smokes": FRAME.smokes, "visits": FRAME.visits}
    assert adapter.column_names() == (list(expected), ["ward"])
    np.testing.assert_array_equal(rows.view.features, pd.DataFrame(expected).to_numpy(np.float32))
    assert rows.view.codes[:, 0].tolist() == (pd.Categorical(FRAME.ward).codes + 1).tolist()


def test_flattened_rows_are_filled_flagged_and_one_hot():
    adapter = ModelAdapter()
    view = read_rows(adapter, (FRAME, Y)).view
    found = pd.DataFrame(view.features.numpy(), columns=adapter.column_names()[0])
    assert view.codes.shape == (300, 0) and adapter.column_names()[1] == []
    np.testing.assert_allclose(found.age, FRAME.age.fillna(FRAME.age.median()), atol=0.2)
    assert (found["age (missing)"] == FRAME.age.isna()).all()
    assert (found["ward=west"] == (FRAME.ward == "west")).all()
    assert (found["ward=(missing)"] == FRAME.ward.isna()).all()


def test_neither_batches_nor_the_order_or_types_of_columns_change_the_rows():
    frame = FRAME.sort_values("ward").reset_index(drop=True)
    typed = frame.iloc[:, ::-1].astype(
        {"ward": pd.CategoricalDtype(["x", "west", "south", "north"])}
    )
    whole = native(frame, Y)[1].view
    assert_same(whole, native(typed, Y)[1].view)
    for source in (frame, typed, frame.astype(object)):
        batches = ((source[i : i + 7], Y[i : i + 7]) for i in range(0, 300, 7))
        assert_same(whole, read_rows(ModelAdapter(flatten=False), batches).view)


def test_every_level_has_a_code_and_an_unseen_one_has_none():
    shops = np.char.add("s", np.arange(120_000).astype(str))
    adapter, rows = native(pd.DataFrame({"shop": np.tile(shops, 2)}))
    assert rows.view.codes[:120_000, 0].sort().values.tolist() == list(range(120_000))
    later = pd.DataFrame({"shop": ["s77", "new", None]})
    for frame in (later, later.astype(pd.CategoricalDtype([*shops, "new"]))):
        assert adapter(frame).codes[:, 0].tolist() == [int(rows.view.codes[77, 0]), -1, -1]


def test_numbers_with_a_categorical_type_are_codes_in_any_later_type():
    zips = pd.Series([10001, 94110, 2134, None] * 10, dtype="Int64")
    adapter, rows = native(pd.DataFrame({"zip": zips.astype("category")}))
    assert rows.view.features.shape == (40, 0) and len(rows.view.codes.unique()) == 4
    for later in (zips, zips.astype(float), zips.astype("string").str.zfill(5)):
        assert adapter(pd.DataFrame({"zip": later})).codes.equal(rows.view.codes)
    assert adapter(zips.to_numpy(float, na_value=np.nan)[:, None]).codes.equal(rows.view.codes)


@pytest.mark.parametrize(
    "change",
    [
        lambda seen: seen.dt.tz_convert("UTC"),
        lambda seen: seen.dt.tz_localize(None),
        lambda seen: seen.dt.tz_convert("Asia/Tokyo").map(lambda time: time.isoformat()),
    ],
)
def test_times_follow_the_clock_of_the_fit(change):
    seen = FRAME.seen.dt.tz_localize("UTC").dt.tz_convert("America/New_York")
    adapter, rows = native(pd.DataFrame({"seen": seen}))
    assert rows.view.features[:, 2].tolist() == seen.dt.hour.tolist()
    assert_same(adapter(pd.DataFrame({"seen": change(seen)})), rows.view)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y", "%d/%m/%Y %I:%M %p"]
)
def test_dates_as_text(form):
    seen = (FRAME.seen if "%I" in form else FRAME.seen.dt.floor("D")).mask(FRAME.age.isna())
    adapter, rows = native(pd.DataFrame({"seen": seen.dt.strftime(form)}))
    assert_same(rows.view, native(pd.DataFrame({"seen": seen}))[1].view)
    assert_same(rows.view, adapter(pd.DataFrame({"seen": seen})))
    assert rows.view.features.isnan().all(1).tolist() == seen.isna().tolist()


def test_dates_whose_day_and_month_could_swap_are_left_out():
    with pytest.warns(UserWarning, match="'day' is left out.*day or the month"):
        adapter, _ = native(pd.DataFrame({"day": ["01/02/2024", "03/04/2024"] * 20}))
    assert adapter.column_names() == ([], [])


@pytest.mark.parametrize(
    "values",
    [pd.arrays.SparseArray([1.0, 0, 2.5, None] * 5, fill_value=0), [True, 0, 2.5, pd.NA] * 5],
)
def test_sparse_columns_and_numbers_of_mixed_types_are_numbers(values):
    features = native(pd.DataFrame({"n": values}))[1].view.features
    np.testing.assert_array_equal(features[:4, 0], [1, 0, 2.5, np.nan])


def test_other_types():
    frame = pd.DataFrame(
        {
            "price": [decimal.Decimal("1.5"), None] * 10,
            "stay": pd.to_timedelta([90, None] * 10, "s"),
            "at": [datetime.time(1), datetime.time(2)] * 10,
            "mixed": [1, "a"] * 10,
            "range": pd.cut([1, 9] * 10, 2),
        }
    )
    adapter, rows = native(frame)
    assert adapter.column_names() == (["at", "price", "stay"], ["mixed", "range"])
    np.testing.assert_array_equal(rows.view.features[:2], [[3600, 1.5, 90], [7200, np.nan, np.nan]])
    assert rows.view.codes[:2].tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1000, 1300),
        RNG.choice(3000, 300, replace=False) + 10**6 + 0.0,
        [f"c{number}" for number in range(300)],
        pd.Categorical([f"c{number}" for number in range(300)]),
        pd.Series(RNG.integers(10**12, size=300), name="customerId"),
    ],
)
def test_identifiers_are_left_out(values):
    name = getattr(values, "name", "who")
    with pytest.warns(UserWarning, match=f"'{name}' is left out.*identifier"):
        adapter, rows = native(FRAME.assign(**{name: values}))
    assert_same(rows.view, native(FRAME)[1].view)
    assert_same(rows.view, adapter(FRAME))


@pytest.mark.parametrize(
    "values",
    [
        np.sort(RNG.random(300)),
        RNG.choice(10**6, 300, replace=False),
        np.arange(1721, 2021),
        np.arange(300) // 10 + 1990,
        pd.date_range("2024-01-01", periods=300).strftime("%Y%m%d").astype(int),
        pd.date_range("2024-01-01", periods=300).strftime("%Y-%m-%d"),
        [f"s{number}" for number in RNG.integers(200, size=300)],
    ],
)
@pytest.mark.filterwarnings("error")
def test_real_features_are_kept(values):
    numbers, codes = native(pd.DataFrame({"paid": values}))[0].column_names()
    assert (numbers + codes)[0].startswith("paid")


@pytest.mark.parametrize("base", [20240301, 2**60, -(2**62), 1e9 + 0.5])
def test_large_numbers_stay_apart(base):
    frame = pd.DataFrame({"n": base + np.arange(40) % 4})
    adapter, rows = native(frame)
    assert rows.view.features[:4, 0].diff().tolist() == [1, 1, 1]
    assert_same(adapter(frame.to_numpy()), rows.view)


@pytest.mark.parametrize("layout", [lambda x: x, lambda x: {"a": x, "b": torch.zeros(len(x))}])
def test_large_integers_in_a_tensor_stay_apart(layout):
    x = torch.cat([torch.zeros(100), torch.ones(100)]).long() * 20240301 + torch.arange(200) % 4
    adapter, rows = native(layout(x), torch.arange(200) % 2)
    assert rows.view.features[:, 0].long().equal(x)
    assert_same(adapter(layout(x[:4])), rows.view.take(slice(4)))
    assert native(layout(x % 4), x % 2)[1].view.features.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.drop(columns=["age", "ward"]), "no column 'age', 'ward'"),
        (lambda f: f.rename(columns={"age": "Age"}), "no column 'age' .was it renamed 'Age'"),
        (lambda f: f.assign(age=["1", "2", "old"]), "'age': 'old' in row 2 is not a number"),
        (lambda f: f.assign(age=[1, np.inf, 2]), "'age': 'inf' in row 1 is not finite"),
        (lambda f: f.assign(age=f.seen), "'age' holds dates"),
        (lambda f: f.assign(seen="soon"), "'seen': 'soon' in row 0 is not a date"),
        (lambda f: f.assign(seen=3), "'seen' holds numbers"),
        (lambda f: f.assign(ward=[[1]] * 3), "'ward' holds neither"),
        (lambda f: pd.concat([f, f.age], axis=1), "several columns called 'age'"),
        (lambda f: torch.zeros(3, 5), "must be a frame with the columns 'age'"),
    ],
)
def test_errors_name_the_column(change, cause):
    with pytest.raises(ValueError, match=cause):
        native(FRAME)[0](change(FRAME[:3]))


def test_groups_are_labels_bands_or_periods():
    with pytest.warns(UserWarning, match="'age' holds many numbers and is cut into 5 bands"):
        groups = native(FRAME, groups=["ward", "age", "seen"])[1].view.groups.numpy()
    bands = pd.qcut(FRAME.age, 5, labels=False).fillna(5)
    columns = [FRAME.ward.fillna(""), bands, FRAME.seen.dt.month]
    np.testing.assert_array_equal(groups, np.hstack([pd.get_dummies(own) for own in columns]))


@pytest.mark.parametrize(
    ("texts", "numeric"),
    [
        (["12%", "7.5%", None] * 50, True),
        (["?", *(f"{i}.25" for i in range(150))], True),
        (["1,2", "1,3", "2"] * 50, False),
        (["$5", "£5", "$6"] * 50, False),
        (["1e5", "02134", "250.01"] * 50, False),
    ],
)
def test_only_text_that_measures_something_is_read_as_numbers(texts, numeric):
    frame = Frame(pd.DataFrame({"a": texts}))
    encoder = Encoder.learn(["a"], frame.column, pytest.fail)
    assert (len(encoder.numbers), len(encoder.categories)) == (numeric, not numeric)
