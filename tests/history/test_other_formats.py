import io
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from async_topk import ArgumentError, Attribute, FormatError, read_history
from tests.history.samples import ATTRIBUTES, IDS, VALUES, listed

JSON_LINES = """\
{"query": "a", "id": "007", "price": 1234.5, "click_rate": 0.25}
{"id": 1.10, "click_rate": null, "query": "a", "price": -2}
{"query": "b", "id": "Zo\\u00eb", "Price": "3", "click_rate": true, "tags": ["x"]}
"""
LETOR = """\
2 qid:a 1:1234.5 2:0.25 #docid = 007 inc = 1
0 qid:a 1:-2 2:NULL # 1.10
1 qid:b 1:3 2:1 #docid = Zoë
"""
COLUMNS = {
    "query": ["a", "a", "b"],
    "id": [*IDS[0], *IDS[1]],
    "click_rate": [0.25, None, 1],
    "price": [1234.5, -2, 3],
}


@pytest.mark.parametrize(
    "content",
    [
        JSON_LINES,
        JSON_LINES.encode("utf-16"),
        "// exported\n" + JSON_LINES.replace("\n", "\r\n  \r\n"),
        JSON_LINES.replace('"click_rate": null, ', ""),
        JSON_LINES.replace("null", "NaN"),
        "[\n" + JSON_LINES.strip().replace("\n", ",\n") + "\n]",
        LETOR,
        "# made by a ranker\n\n" + LETOR.replace(" ", "\t"),
        LETOR.replace(" 1:", " 0:").replace(" 2:", " 1:"),
        LETOR.replace(" 1:", " price:").replace(" 2:", " other:9 click_rate:"),
    ],
    ids=range(10),
)
def test_keyed_formats_are_known_by_their_content(read, content):
    past = read(content)
    assert (listed(past), past.queries, past.ids) == (VALUES, ("a", "b"), IDS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (JSON_LINES[:-9], r"line 3, column \d+: not valid JSON"),
        (JSON_LINES.replace("-2", "[2]"), "line 2, column 'price'"),
        (JSON_LINES.replace("-2", "Infinity"), "line 2, column 'price': the value is infinite"),
        (JSON_LINES.replace("click_rate", "clik_rate"), "no column is named 'click_rate'; did you mean"),
        (JSON_LINES.replace('"query": "b", ', ""), "line 3, column 'query': the cell is empty"),
        (JSON_LINES + "[1]\n", "line 4: .* is not a JSON object"),
        ('{"price":' + "[" * 100_000, "nested too deeply"),
        ("[]", "is empty"),
        (LETOR.replace("1:3", "1:"), "line 3: expected a label"),
        (LETOR.replace("2:1", "1:1"), "line 3: expected a label"),
        (LETOR.replace("2:1", "2:1 3:4"), "has 3 features .* columns="),
        ("0 qid:1 1:1 2:1\n" * 2000 + "0 qid:1 3:1\n", "has 3 features"),
    ],
    ids=range(12),
)
def test_a_damaged_keyed_file_is_refused(read, content, message):
    with pytest.raises(FormatError, match=message):
        read(content)


def test_an_absent_svmlight_feature_is_zero_and_not_missing(read):
    assert listed(read("1 qid:1 1:5\n0 qid:1 2:7\n0 qid:1\n")) == [[[5, 0], [0, 7], [0, 0]]]


def test_svmlight_features_can_be_picked_by_number(read):
    text = "1 qid:1 1:10 2:20 3:30 # same\n1 qid:1 1:11 2:21 3:31 # same\n"
    assert listed(read(text, [Attribute("f3", 1), Attribute("1", 1)])) == [[[30, 10], [31, 11]]]
    assert listed(read(text, columns={"price": 2, "click_rate": 1})) == [[[20, 10], [21, 11]]]


def named(*names):
    return [Attribute(name, 1) for name in names]


@pytest.mark.parametrize(
    ("line", "names", "columns", "values"),
    [
        ("1:5 3:7", "f1 f2 f3", {}, [5, 0, 7]),
        ("1:5 3:7", "a b c", {}, [5, 0, 7]),
        ("0:5 2:7", "a b c", {}, [5, 0, 7]),
        ("1:5 2:7", "f1 f2 f3", {}, [5, 7, 0]),
        ("1:5 3:7 4:9", "f2 f3", {}, [0, 7]),
        ("1:5 2:7", "a b", {"a": 2, "b": 3}, [7, 0]),
        ("1:5 2:7", "a b", {"a": 0, "b": 1}, [0, 5]),
    ],
)
def test_a_feature_that_is_never_listed_is_zero(read, caplog, line, names, columns, values):
    assert listed(read(f"1 qid:1 {line}\n", named(*names.split()), columns=columns)) == [[values]]
    assert "never lists feature" in caplog.text


@pytest.mark.parametrize(
    ("line", "names", "columns"),
    [
        ("1:5 2:7", "f2 f3", {}),
        ("1:5 2:7", "f0 f1", {}),
        ("0:5 1:7", "f1 f2", {}),
        ("1:5 2:7", "a b", {"a": 2}),
        ("1:5 2:7", "a b", {"a": "size", "b": 2}),
        ("1:5 2:7", "a b", {"a": 8, "b": 9}),
        ("1:5 2:7", "a b c", {}),
    ],
)
def test_a_position_never_overrules_a_feature_number(read, line, names, columns):
    with pytest.raises(FormatError, match="give each attribute's feature number"):
        read(f"1 qid:1 {line}\n", named(*names.split()), columns=columns)


def test_svmlight_keys_can_be_named(read):
    text = "2 qid:1 day:7 1:5 2:6 3:1 # docid = a url = u\n0 qid:2 day:7 1:7 2:8 3:4 # docid = b url = v\n"
    past = read(text, query="day", id="url", label="3")
    assert (listed(past), past.ids, listed(past.labels)) == ([[[5, 6], [7, 8]]], (("u", "v"),), [[1, 4]])
    assert listed(read(LETOR).labels) == [[2, 0], [1]]
    for option in ("query", "id", "label"):
        with pytest.raises(FormatError, match="'other'"):
            read(LETOR, **{option: "other"})


@pytest.mark.parametrize("ending", [".query", ".group"])
def test_the_sizes_of_queries_are_read_from_the_file_beside(read, tmp_path, ending):
    text, beside = "0\n1 1:1 2:2\n0 1:3\n", tmp_path / f"past{ending}"
    beside.write_text("2\r\n1.0e+00\r\n\r\n")
    assert listed(read(text)) == [[[0, 0], [1, 2]], [[3, 0]]]
    assert read(LETOR.replace("qid:b", "qid:a")).queries == ("a",)
    for sizes, message in (
        ("2\n2\n", "have 4 rows in all, but .* has 3"),
        ("2\none\n", "line 2: 'one' is not"),
    ):
        beside.write_text(sizes)
        with pytest.raises(FormatError, match=message):
            read(text)


def test_a_real_number_keeps_its_point_among_decimal_commas(read):
    rows = '{"price": 1.234, "click_rate": "0,5"}'
    frame = {"price": [1.234], "click_rate": ["0,5"]}
    for past in (
        read(rows, decimal=","),
        read(f"[{rows}]", decimal=","),
        read_history(frame, ATTRIBUTES, decimal=","),
    ):
        assert listed(past) == [[[1.234, 0.5]]]


@pytest.mark.parametrize(
    ("source", "option"),
    [
        (COLUMNS, {"encoding": "cp1252"}),
        (COLUMNS, {"decimal": ","}),
        (io.StringIO(JSON_LINES), {"encoding": "cp1252"}),
        (io.StringIO(LETOR), {"decimal": ","}),
    ],
)
def test_an_option_that_cannot_apply_is_refused(source, option):
    with pytest.raises(ArgumentError, match=f"{next(iter(option))}= .* cannot apply"):
        read_history(source, ATTRIBUTES, **option)


@pytest.mark.parametrize(
    "frame",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).astype(object),
        pd.DataFrame(COLUMNS).astype({"query": "category", "price": str}),
        pd.DataFrame(COLUMNS).set_index(["query", "id"]),
        pd.DataFrame(COLUMNS, index=[9, 3, 5]).rename(columns=str.upper),
        pa.table(COLUMNS),
    ],
    ids=range(8),
)
def test_data_frames(frame):
    past = read_history(frame, ATTRIBUTES)
    assert (listed(past), past.queries, past.ids) == (VALUES, ("a", "b"), IDS)


def test_a_frame_is_left_as_it_was():
    frame = {"price": np.array([1.0]), "click_rate": np.array([np.nan])}
    assert listed(read_history(frame, ATTRIBUTES)) == [[[1, -1]]]
    assert np.isnan(frame["click_rate"][0])


def test_a_bad_frame_names_its_row():
    with pytest.raises(FormatError, match="row 1, column 'price': 'x' is not a number"):
        read_history(pd.DataFrame(COLUMNS | {"price": [1, "x", 3]}), ATTRIBUTES)
    with pytest.raises(FormatError, match="row 2, column 'query': the cell is empty"):
        read_history(pd.DataFrame(COLUMNS | {"query": ["a", "a", None]}), ATTRIBUTES)
    with pytest.raises(FormatError, match="one length"):
        read_history(COLUMNS | {"price": [1]}, ATTRIBUTES)


def test_parquet(read, monkeypatch):
    content = pd.DataFrame(COLUMNS).set_index("id").to_parquet()
    past = read(content)
    assert (listed(past), past.ids) == (VALUES, IDS)
    with pytest.raises(FormatError, match="damaged Parquet"):
        read(content[:-20])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(FormatError, match=r"async-topk\[parquet\]"):
        read(content)
