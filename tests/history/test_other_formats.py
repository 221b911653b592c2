import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from async_topk import Attribute, FormatError, read_history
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
