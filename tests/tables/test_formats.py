"""Workbooks, JSON Lines, standard input and amounts give the cells that CSV would."""

import csv
import gzip
import io
import json
import sys
import tempfile
import warnings
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnitorch._messages import TableError
from omnitorch._tables import json_lines, workbook
from omnitorch._tables.columns import kind_of, read_scores
from omnitorch._tables.numbers import read_numbers
from omnitorch._tables.reader import read_chunks, read_table
from omnitorch._tables.writer import write_table
from tests.tables.test_reader import CLEAN, check_clean, saved

FRAME = pd.read_csv(io.StringIO(CLEAN))
LINES = FRAME.to_json(orient="records", lines=True)
ROWS = [list(FRAME), ["José", 1234.5, 0.123, 0], ["Zoë", None, 0.75, 1], ["Ann Lee", -7, 0.5, 1]]


def book(folder, **sheets):
    made = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    made.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"data": [["Scores"], [], *([None, *row] for row in ROWS), [" "]]},
        {"data": [*ROWS[:2], [], ["Zoë ", "#N/A", "75e-2", True], ["Ann Lee", "-$7", 0.5, "yes"]]},
        {"notes": [["Read me"]], "hidden": ROWS[:2], "data": ROWS},
    ],
)
def test_a_workbook_gives_the_same_cells(tmp_path, sheets):
    check_clean(book(tmp_path, **sheets))


def test_a_workbook_names_its_sheet_and_its_row(tmp_path, caplog):
    path = book(tmp_path, first=[["Title"], *ROWS, [], ["Bo", 1, "#DIV/0!", 0]], second=ROWS)
    with pytest.raises(TableError, match=r"'score', row 4 \(line 7\): '#DIV/0!' is not a number"):
        check_clean(path)
    assert "read the sheet 'first', and not 'second'" in caplog.text


def test_a_true_number_is_never_taken_for_thousands(tmp_path):
    rows = read_table(book(tmp_path, a=[["a", "b", "c"], ["0,5", 1.234, 1.234], [1, 2, "NA"]]), [])
    assert read_numbers(rows, "b")[0] == read_numbers(rows, "c")[0] == 1.234


def test_a_workbook_keeps_dates_and_codes(tmp_path):
    days = [datetime(2024, 1, 31), datetime(2024, 2, 1, 9, 30)]
    made = openpyxl.load_workbook(
        path := book(tmp_path, a=[["day", "at", "zip"], *([days[0], at, 2134] for at in days)])
    )
    made["a"]["C2"].number_format = "00000"
    made.save(path)
    expected = {"day": [date(2024, 1, 31)] * 2, "at": days, "zip": ["02134", "2134"]}
    assert read_table(path, ["day"]).cells.to_pydict() == expected


def test_an_empty_or_cut_workbook_is_refused(tmp_path):
    with pytest.raises(TableError, match="is empty"):
        read_table(book(tmp_path), ["y"])
    with pytest.raises(TableError, match="no rows"):
        read_table(book(tmp_path, a=ROWS[:1]), ["y"])
    with pytest.raises(TableError, match="not a whole Excel workbook"):
        read_table(saved(tmp_path, book(tmp_path, a=ROWS).read_bytes()[:-99]), ["y"])


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.replace("\n", "\r\n\r\n").strip().encode("utf-16"),
        gzip.compress(LINES.encode("utf-8-sig")),
        LINES.replace('"income":null,', ""),
        LINES.replace("0.75", '"0.75"').replace('"y":0', '"y":false').replace("null", "NaN"),
    ],
)
def test_json_lines_give_the_same_cells(tmp_path, content):
    check_clean(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# exported today\n" + LINES, "line 1: .* not valid JSON"),
        (LINES[:-9], "line 3: .* not valid JSON"),
        (FRAME.to_json(orient="records"), "line 1: .* not an object"),
        (FRAME.to_json(orient="records", indent=2), "one whole object on each line"),
        (LINES.replace('"income":null', '"y":0'), "line 2: the key 'y' is given twice"),
        (LINES.replace("\n", "\n\n").replace("0.75", "[1]"), r"'score', row 2 \(line 3\)"),
        (LINES.replace("Ann", "\\ud83d"), "no character"),
    ],
)
def test_unusable_json_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        check_clean(saved(tmp_path, content))


def test_a_late_key_or_type_counts_for_every_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "_BLOCK_CELLS", 16)
    records = [{"a": 1, "id": 2**53 + 1}, {"a": 0.5, "id": 2, "late": {"x": 1}, "huge": 10**30}]
    path = saved(tmp_path, "\n".join(map(json.dumps, records)))
    assert len(list(read_chunks(path, ["a"]))) == 2
    assert read_table(path, ["a"]).cells.to_pydict() == {
        "a": [1, 0.5],
        "id": [2**53 + 1, 2],
        "late": ["", '{"x": 1}'],
        "huge": ["", str(10**30)],
    }


def test_standard_input_takes_any_format_and_leaves_no_copy(tmp_path, monkeypatch):
    contents = [CLEAN.encode("utf-16"), LINES.encode(), book(tmp_path, a=ROWS).read_bytes()]
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    for content in [*contents, FRAME.to_parquet()]:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        check_clean("-")
    with pytest.raises(TableError, match=r"^standard input is empty"):
        check_clean("-")
    assert not list(scratch.iterdir())


def column(folder, *cells):
    return read_table(saved(folder, "a,b\n" + "".join(f'"{cell}",x\n' for cell in cells)), ["a"])


AMOUNTS = {
    1344.68: ["$1,344.68", "US$ 1344.68", "1.344,68 €", "1\xa0344,68\xa0zł", "+£1,344.68"],
    -12.5: ["-$12.50", "$-12.50", "($12.50)", "$ (12.50)", "(12.50)", "12.50-", "−12,50 kr."],
    -0.5: ["-$.50", "0,50- EUR", "0,50 €-", "(0,50 €)", "- R$ 0,50"],
    1200: ["CHF 1'200.–", "1200,- Kč", "$1.2k", "¥1,200", "1200円", "Fr. 1200"],
    -2.5e6: ["-$2.5M", "(£0.0025bn)", "-₹25,00,000", "Rs. -25,00,000.00"],
    0: ["$ -", "- €"],
}


@pytest.mark.parametrize(("value", "text"), [(v, t) for v, texts in AMOUNTS.items() for t in texts])
def test_amounts_are_numbers(tmp_path, value, text):
    rows = column(tmp_path, text, "NA")
    assert kind_of(rows, "a") == "number"
    np.testing.assert_array_equal(read_numbers(rows, "a"), [value, np.nan])


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1),
    st.sampled_from(["${}", "{} €", "SEK {}", "{}\xa0kr"]),
    st.sampled_from(["-{}", "({})", "{}-"]),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_amounts_come_back_exactly(tmp_path_factory, cents, currency, negative, marks):
    sizes = [f"{abs(c) / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    cells = [
        (negative if c < 0 else "{}").format(currency.format(size))
        for c, size in zip(cents, sizes, strict=True)
    ]
    rows = column(tmp_path_factory.mktemp("t"), *cells)
    assert read_numbers(rows, "a").tolist() == [c / 100 for c in cents]


@pytest.mark.parametrize("text", ["SKU 120", "(1)", "2-", "$10-$20", "$$", "5k", "-$-5", "$5%"])
def test_labels_that_resemble_amounts_stay_labels(tmp_path, text):
    assert kind_of(column(tmp_path, text), "a") == "category"


def test_two_currencies_or_an_unsettled_mark_are_refused(tmp_path):
    with pytest.raises(TableError, match=r"row 3 .* '€7' stands among amounts in '\$'"):
        read_numbers(column(tmp_path, "5", "$6", "€7"), "a")
    with pytest.raises(TableError, match="thousands mark"):
        read_numbers(read_table(saved(tmp_path, "a;b\n1.234 €;x\n"), ["a"]), "a")


@pytest.mark.parametrize("scale", ["percent", "logits"])
def test_probabilities_on_another_scale_get_a_warning(tmp_path, scale):
    probs = np.linspace(0.01, 0.99, 30)
    with pytest.warns(UserWarning, match="column 'a' lies in .* --scale probs"):
        read_scores(column(tmp_path, *probs), "a", scale, "--scale")
    with warnings.catch_warnings(action="error"):
        for cells in (probs[:5], 3 * probs):
            read_scores(column(tmp_path, *cells), "a", scale, "--scale")
        read_scores(column(tmp_path, *(f"{p}%" for p in probs)), "a", "percent", "--scale")


@pytest.mark.parametrize("end", ["\r\n", "\n", "\r"])
def test_line_ends_inside_quotes_are_copied_unchanged(tmp_path, end):
    rows = read_table(saved(tmp_path, end.join(["a,b", '1,"x\r\ny"', '2,"x\ny"', "3,z"])), ["a"])
    assert rows.lines.tolist() == [2, 4, 6]
    assert rows.text("b").to_pylist() == ["x\ny", "x\ny", "z"]
    write_table(iter([rows.cells]), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        assert [row[1] for row in csv.reader(file)] == ["b", "x\r\ny", "x\ny", "z"]


def test_a_written_workbook_has_typed_cells_and_no_formulas(tmp_path):
    cells = {
        "=text": ["=1+1", "#N/A"],
        "number": ["0", "-2.50"],
        "code": ["007", "1"],
        "thousands": ["1.234", "5"],
        "id": [2**60 + 1, 2],
        "day": [date(2024, 1, 31), None],
        "probability": pa.array([0.1, np.nan], pa.float32()),
    }
    write_table(iter([pa.table(cells)]), tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert list(sheet.values) == [
        tuple(cells),
        ("=1+1", 0, "007", "1.234", str(2**60 + 1), datetime(2024, 1, 31), 0.1),
        ("#N/A", -2.5, "1", "5", 2, None, None),
    ]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}


def test_any_text_comes_back_from_a_workbook(tmp_path):
    cells = pa.table({"a": ["x\r\ny", "a\x01b", "_x000D_ stays", "<&>"], "b": list("wxyz")})
    write_table(iter([cells]), tmp_path / "out.xlsx")
    assert read_table(tmp_path / "out.xlsx", ["a"]).cells == cells


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("o.json", ["x"], r"\.json is not among the formats, which are \.csv.*\.xlsx"),
        ("o.XLS", ["x"], "formats"),
        ("o.csv.zip", ["x"], "formats"),
        ("o.parquet.gz", ["x"], "formats"),
        ("o.xlsx", ["x"] * 3, "a sheet holds 2 rows"),
        ("o.xlsx", ["x" * 40_000], "column 'a' has a cell longer"),
    ],
)
def test_what_cannot_be_written_leaves_no_file(tmp_path, monkeypatch, name, cells, message):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 2)
    with pytest.raises(TableError, match=message):
        write_table(iter([pa.table({"a": cells})]), tmp_path / name)
    assert not list(tmp_path.iterdir())
