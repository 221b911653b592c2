import gzip
from pathlib import Path

import pandas as pd
import pytest

from async_topk import FormatError, read_history
from async_topk._history import append_query
from tests.history.samples import ATTRIBUTES, IDS, VALUES, listed

HEADER = "qid,id,price,click_rate\n"
PARTS = {
    "out/part.2.csv": HEADER + "a,007,1234.5,0.25\n",
    "out/part.10.csv.gz": gzip.compress((HEADER + "b,Zoë,3,1\na,1.10,-2,\n").encode()),
    "out/part.11.csv": HEADER,
    "out/part.12.csv": "",
    "out/_SUCCESS": "done",
    "out/.part.2.csv.crc": b"crc\0",
    "out/_temporary/part.3.csv": HEADER + "c,x,1,1\n",
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize(
    "source",
    [
        "out",
        Path("out"),
        "out/*",
        "o*/part.*",
        ["out/part.2.csv", Path("out/part.10.csv.gz")],
        ("out", "out/*2.csv"),
    ],
)
def test_parts_are_read_as_one_table(source):
    write(PARTS)
    past = read_history(source, ATTRIBUTES)
    assert (listed(past), past.queries, past.ids) == (VALUES, ("a", "b"), IDS)


@pytest.mark.parametrize(("column", "options"), [("qid", {}), ("day", {"query": "day"})])
def test_a_partitioned_table_has_its_queries_in_the_names_of_folders(column, options):
    columns = {column: ["a/1", "a/1", "b"], "id": [*IDS[0], *IDS[1]], "price": [1234.5, -2, 3]}
    pd.DataFrame(columns | {"click_rate": [0.25, None, 1]}).to_parquet("out", partition_cols=[column])
    past = read_history("out", ATTRIBUTES, **options)
    assert (listed(past), past.queries, past.ids) == (VALUES, ("a/1", "b"), IDS)


def test_frames_and_recordings_can_be_parts():
    append_query("recorded", ["x"], ["price", "click_rate"], [[5, 6]])
    frames = [{"qid": [name], "price": [1], "click_rate": [2]} for name in "ab"]
    assert listed(read_history([*frames, "recorded"], ATTRIBUTES)) == [[[1, 2]], [[1, 2]], [[5, 6]]]


def test_each_part_has_its_own_sizes_of_queries():
    write({"d/a": "1 1:1 2:1\n" * 3, "d/a.query": "1\n2\n", "d/b": "1 1:1 2:1\n" * 4, "d/b.query": "4\n"})
    assert list(map(len, read_history("d", ATTRIBUTES))) == [1, 2, 4]


def test_a_part_takes_the_decimal_mark_that_the_others_show():
    write({"d/1": "qid\tprice\tclick_rate\na\t1.000\t2\n", "d/2": "qid\tprice\tclick_rate\na\t0,5\t2\n"})
    assert listed(read_history("d", ATTRIBUTES)) == [[[1000, 2], [0.5, 2]]]


def test_parts_that_nothing_tells_apart_are_joined_with_a_warning(caplog):
    write(dict.fromkeys(("d/1", "d/2"), "price,click_rate\n1,2\n"))
    assert listed(read_history("d", ATTRIBUTES)) == [[[1, 2], [1, 2]]]
    assert "read as one table" in caplog.text


def test_a_file_whose_name_looks_like_a_pattern_is_that_file():
    write({"run[1].csv": HEADER + "a,x,1,2\n", "run1.csv": HEADER + "b,x,1,2\n"})
    assert read_history("run[1].csv", ATTRIBUTES).queries == ("a",)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (
            {"out/z": HEADER + "\na,007,1,1\n"},
            "out/z, line 3, .* also on line 2 of out/part.2.csv in query 'a'",
        ),
        ({"out/z": "id,price,click_rate\nx,1,1\n"}, "out/z has no query column, though the other parts"),
        ({"out/z": HEADER + "a,x,one,1\n"}, "out/z, line 2, column 'price'"),
        ({"out/_delta_log/0.json": "{}"}, "Delta table"),
    ],
)
def test_a_fault_names_its_part(extra, message):
    write(PARTS | extra)
    with pytest.raises(FormatError, match=message):
        read_history("out", ATTRIBUTES)


@pytest.mark.parametrize(("source", "message"), [("*.csv", "no file of data"), ([], "is empty")])
def test_no_parts_is_an_error(source, message):
    with pytest.raises(FormatError, match=message):
        read_history(source, ATTRIBUTES)
