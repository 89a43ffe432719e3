"""However a table was saved, its cells come back the same, or the error says where and why."""

import csv
import gzip
import io
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from omnitorch._messages import TableError
from omnitorch._tables import delimited as _delimited
from omnitorch._tables.columns import kind_of, labels, read_outcomes, read_scores
from omnitorch._tables.numbers import read_numbers
from omnitorch._tables.reader import read_chunks, read_table
from omnitorch._tables.writer import write_table

CLEAN = "name,income,score,y\nJosé,1234.5,0.123,0\nZoë,,0.75,1\nAnn Lee,-7,0.5,1\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": 'Scores, "final", 2024\n\n' + CLEAN,
    "JSON as a title": '{"version": 2}\n' + CLEAN,
    "padded title": "Scores;;;\ntarget;y;;\n;;;\n" + GERMAN,
    "separator line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("Zoë", "\n,,,\n  \n,\nZoë") + "\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("Ann Lee", ' "Ann Lee" '),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "capitals": CLEAN.replace("name,income,score,y", "NAME,Income,Score,Y"),
    "words": CLEAN.replace(",0\n", ",No\n").replace(",1\n", ",yes\n", 1).replace(",1\n", ",TRUE\n"),
    "float outcomes": CLEAN.replace(",0\n", ",0.0\n").replace(",1\n", ",1.0\n"),
    "percentages": CLEAN.replace("0.123", "12.3%").replace("0.75", "75 %").replace("0.5", "5e1%"),
    "n/a": CLEAN.replace(",,", ",N/A,"),
}


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def check_clean(path):
    rows = read_table(path, ["score", "y"])
    income = read_numbers(rows, "income")
    score, y = (
        read_scores(rows, "score", "probs", "--scale"),
        read_outcomes(rows, "y", None, "--positive"),
    )
    codes, names = labels(rows, "name")
    assert len(rows.names) == 4
    assert [names[code] for code in codes] == ["José", "Zoë", "Ann Lee"]
    np.testing.assert_array_equal(income, [1234.5, np.nan, -7])
    assert (score.tolist(), y.tolist()) == ([0.123, 0.75, 0.5], [0, 1, 1])


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_cells(tmp_path, form):
    check_clean(saved(tmp_path, SAVED[form]))


def test_parquet_gives_the_same_cells(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN)).astype({"name": "category", "y": bool})
    frame.to_parquet(tmp_path / "table.parquet")
    check_clean(tmp_path / "table.parquet")


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [
        ("cp1252", ["São Paulo", "Besançon", "Größenwahn", "Conceição"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород", "Казань"]),
        ("cp932", ["東京都", "おおさか", "さいたま市", "ヨコハマ", "北海道"]),
    ],
)
def test_a_code_page_is_recognised_and_reported(tmp_path, caplog, encoding, cities):
    text = "city,y\n" + "".join(f"{city},1\n" for city in cities * 5)
    rows = read_table(saved(tmp_path, text.encode(encoding)), ["y"])
    assert rows.text("city").to_pylist() == cities * 5
    assert encoding in caplog.text


def test_a_named_encoding_and_decimal_mark_are_obeyed(tmp_path):
    path = saved(tmp_path, "a;b\nő;1.234\n".encode("cp1250"))
    rows = read_table(path, ["a"], encoding="cp1250", decimal=",")
    assert (rows.text("a").to_pylist(), read_numbers(rows, "b").tolist()) == (["ő"], [1234])


def test_other_columns_settle_an_ambiguous_one(tmp_path):
    assert read_numbers(read_table(saved(tmp_path, "a;b\n0,5;1.234\n"), ["a"]), "b") == [1234]
    assert read_numbers(read_table(saved(tmp_path, "a;b\n0.5;1.234\n"), ["a"]), "b") == [1.234]


def test_skipped_lines_are_reported(tmp_path, caplog):
    read_table(saved(tmp_path, "Title\n" + CLEAN + ",,,\n,,,\n"), ["y"])
    assert "1 line of text above the header" in caplog.text
    assert "2 empty rows" in caplog.text


REFUSED = [
    ("", "is empty"),
    ("name,income,score,y\n", "no rows"),
    (CLEAN.replace("score", "scores"), "no column 'score' .did you mean 'scores'"),
    (CLEAN.replace(",y\n", ",z\n").replace(",1\n", ",y\n"), "no column 'y'"),
    (CLEAN.replace("name", "income"), "columns 1 and 2 are both called 'income'"),
    (CLEAN.replace("Zoë,", ""), "line 3: .* has 3 cells, but the header has 4"),
    (CLEAN.replace("Zoë", "Lee, Zoë"), "line 3: .* has 5 cells"),
    (CLEAN.replace(",0\n", ',"0\n'), "line 2: the quote"),
    (CLEAN.replace("Jos", '"Jos').replace("Ann", '"Ann'), "line 2: the quote"),
    (CLEAN.replace("0.75", "high"), r"column 'score', row 2 \(line 3\): 'high' is not a number"),
    (CLEAN.replace("José", '"Jo\nsé"').replace("0.75", ""), r"row 2 \(line 4\): an empty cell"),
    ("Title\n\n" + CLEAN.replace("Zoë,,0.75", "\nZoë,,75"), r"row 2 \(line 6\).*--scale percent"),
    (CLEAN.replace("0.75", "75%"), "row 1 .* has no % sign"),
    (CLEAN.replace("0.75", '"0,75"'), "row 2 .* decimal mark '.'"),
    ('name,income,score,y\nA,"1,234",1,0\n', "column 'income', row 1 .* thousands mark"),
    (CLEAN.replace(",0\n", ",\n"), "column 'y', row 1 .* not an outcome"),
    (CLEAN.replace(",0\n", ",2\n"), "'2' is not 0/1.* --positive"),
    (CLEAN + "Total,1,1,2\n", "row 4 .* '2' is a third outcome"),
    (CLEAN.encode().replace("ë".encode(), b"\xeb"), "line 3: .* not valid utf-8"),
    (gzip.compress(CLEAN.encode())[:-12], "incomplete gzip"),
    (b"PAR1 and no more", "incomplete Parquet"),
    (b"PK\x03\x04", "Excel workbook"),
    (bytes(range(256)) * 4, "not text"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_an_unusable_table_is_refused_with_the_place_and_cause(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        check_clean(saved(tmp_path, content))


def test_two_other_labels_need_the_positive_one(tmp_path):
    rows = read_table(saved(tmp_path, "y\ngood\nBad\nbad\n"), ["y"])
    assert read_outcomes(rows, "y", "BAD", "--positive").tolist() == [0, 1, 1]
    with pytest.raises(TableError, match="no row has the --positive label 'ugly'"):
        read_outcomes(rows, "y", "ugly", "--positive")


def test_scales(tmp_path):
    rows = read_table(saved(tmp_path, "a,b\n25,0\n100,-800\n"), ["a"])
    assert read_scores(rows, "a", "percent", "--scale").tolist() == [0.25, 1]
    assert read_scores(rows, "b", "logits", "--scale").tolist() == [0.5, 0]


def test_kinds_of_column(tmp_path):
    text = "a,b,c,d,e\n1,02134,2024-01-31,,x\n2,10001,2024-02-01,,3\noops,10002,,NA,y\n"
    rows = read_table(saved(tmp_path, text), ["a"])
    kinds = [kind_of(rows, name) for name in "abcde"]
    assert kinds == ["number", "category", "date", "empty", "category"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ",".join(f"c{i}" for i in range(10_000)) + ",y\n", "10,001 columns"),
        (lambda: "y,a\n1,b\n1," + "x" * 200_000 + "\n", "column 'a', row 2 .* 100,000 characters"),
        (lambda: gzip.compress(b"y,a\n1," + b"x" * 2**23) * 50, "line 2: longer than the limit"),
    ],
)
def test_limits_are_refused_quickly(tmp_path, make, message):
    path = saved(tmp_path, make())
    start = time.process_time()
    with pytest.raises(TableError, match=message):
        read_table(path, ["y"])
    assert time.process_time() - start < 2


def test_chunks_keep_rows_whole_and_count_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(_delimited, "_BLOCK_CHARACTERS", 1)
    count, cell = 9000, "a\n" * 49 + "z"
    path = saved(tmp_path, "id,text\n" + "".join(f'{i},"{cell}"\n' for i in range(count)))
    chunks = list(read_chunks(path, ["id"]))
    assert len(chunks) > 1
    rows = read_table(path, ["id"])
    assert read_numbers(rows, "id").tolist() == list(range(count))
    assert set(rows.text("text").to_pylist()) == {cell}
    assert rows.lines.tolist() == list(range(2, 50 * count, 50))


CELLS = st.text('ab1 ,;\t"\né', max_size=6).map(str.strip)


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1), st.sampled_from(",;\t|"), st.booleans())
def test_cells_agree_with_the_standard_library(tmp_path_factory, cells, separator, quote_all):
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL
    table = [("id", "p", "q"), *((str(i), *pair) for i, pair in enumerate(cells))]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(table)
    rows = read_table(saved(tmp_path_factory.mktemp("t"), text.getvalue()), ["id", "p"])
    assert [tuple(row.values()) for row in rows.cells.to_pylist()] == table[1:]


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from(".,"))
def test_numbers_come_back_exactly(tmp_path_factory, values, mark):
    text = "a;b\n" + "".join(f"0.5;{value!r}\n" for value in values).replace(".", mark)
    rows = read_table(saved(tmp_path_factory.mktemp("t"), text), ["b"])
    assert read_numbers(rows, "b").tolist() == values


def test_written_text_is_never_a_formula(tmp_path):
    cells = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=x", "-5", "-0,5", "-", "a=b", "x\r=1"]
    write_table(iter([pa.table({"=name": cells})]), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        written = [row[0] for row in csv.reader(file)]
    assert written == ["'=name", *(f"'{cell}" for cell in cells[:5]), *cells[5:9], "x\n=1"]


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.parquet"])
def test_an_output_is_replaced_only_by_a_complete_one(tmp_path, name):
    def failing():
        yield pa.table({"a": [9], "b": ["z"]})
        raise TableError("a bad row")

    chunks = [pa.table({"a": [1], "b": ["x"]}), pa.table({"a": [2], "b": ["y"]})]
    write_table(iter(chunks), tmp_path / name)
    with pytest.raises(TableError):
        write_table(failing(), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    if name.endswith("parquet"):
        frame = parquet.read_table(tmp_path / name).to_pandas()
    else:
        frame = pd.read_csv(tmp_path / name, sep="\t" if "tsv" in name else ",")
    assert frame.to_dict("list") == {"a": [1, 2], "b": ["x", "y"]}
