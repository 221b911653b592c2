import gzip
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from async_topk import ArgumentError, Attribute, FormatError, read_history
from async_topk._history import append_query, check_recordable
from async_topk._passages import Passages
from tests.history.samples import ATTRIBUTES, VALUES, listed

NAMES = ["price", "click_rate"]
VERSION_1 = (Path(__file__).parent / "fixtures" / "recorded-v1.jsonl").read_bytes()
VERSION_2 = (Path(__file__).parent / "fixtures" / "recorded-v2.jsonl").read_bytes()
VERSION_3 = (Path(__file__).parent / "fixtures" / "recorded-v3.jsonl").read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.csv"


def test_version_1_opens(read):
    for content in (VERSION_1, gzip.compress(VERSION_1), VERSION_1.decode().encode("utf-16")):
        past = read(content)
        assert (listed(past), past.ids) == (VALUES, (("007", "12"), ("Zoë",)))


def test_version_2_opens(read):
    past = read(VERSION_2)
    first, second = past._queries
    assert listed(past) == VALUES
    assert (first.weights, first.units) == ({"price": -0.5}, {"click_rate": 1.5})
    assert first.tokens["click_rate"].tolist() == [[120, 1], [48.5, 1]]
    assert (second.weights, second.tokens, second.units) == ({"click_rate": 2}, None, None)


def test_version_3_opens_with_the_features_that_are_computed_today(read):
    past = read(VERSION_3)
    today = Passages.of(
        "Do cats sleep a lot?", ["Cats sleep 15 hours a day.", "A lot of dogs sleep outside."]
    )
    assert listed(past) == VALUES
    assert past._queries[1].passages is None
    for name in ("features", "profiles", "vectors"):
        assert getattr(past._queries[0].passages, name) == pytest.approx(getattr(today, name), abs=2e-3)


def test_queries_of_one_name_stay_apart(path):
    append_query(path, ["x"], NAMES, [[1, 2]], name="shoes")
    append_query(path, ["x"], NAMES, [[3, 4]], name="shoes")
    assert read_history(path, ATTRIBUTES).queries == ("shoes", "shoes")


def test_a_version_1_file_takes_queries_of_both_versions(path):
    path.write_bytes(VERSION_1)
    append_query(path, ["x"], NAMES, [[1, 2]], weights={"price": np.float32(2)}, tokens={"price": [[7, 1]]})
    append_query(path, ["x"], NAMES, [[3, 4]], weights={}, tokens={}, units=None)
    assert path.read_bytes().startswith(VERSION_1)
    assert [json.loads(line)["version"] for line in path.read_text().splitlines()] == [1, 1, 2, 1]
    past = read_history(path, ATTRIBUTES)
    assert listed(past) == [*VALUES, [[1, 2]], [[3, 4]]]
    assert [query.weights for query in past._queries] == [None, None, {"price": 2}, None]
    assert past._queries[2].tokens["price"].tolist() == [[7, 1]]


def test_weights_and_usage_follow_the_attributes_that_are_read(read):
    first = read(VERSION_2, [Attribute("ctr", 1)], columns={"ctr": "click_rate"})._queries[0]
    assert (first.weights, first.units, list(first.tokens)) == (None, {"ctr": 1.5}, ["ctr"])


@pytest.mark.parametrize("option", [{"query": "day"}, {"id": "sku"}, {"label": "grade"}, {"decimal": ","}])
def test_an_option_for_tables_is_refused(read, option):
    with pytest.raises(ArgumentError, match="cannot apply"):
        read(VERSION_1, **option)


def test_values_come_back_exactly_and_missing_stays_missing(path):
    append_query(path, ["NaN\n\u2028", np.int64(7)], NAMES, [[0.1 + 0.2, np.nan], [1e-300, 0]])
    append_query(path, [], NAMES, np.empty((0, 2)))
    past = read_history(path, ATTRIBUTES)
    assert (listed(past), past.ids) == ([[[0.1 + 0.2, -1], [1e-300, 0]]], (("NaN\n\u2028", "7"),))
    assert listed(read_history(path, ATTRIBUTES[1:])) == [[[-1], [0]]]


@pytest.mark.parametrize("earlier", [0, 1])
def test_a_write_torn_at_any_byte_loses_no_other_query(path, earlier, caplog):
    whole = VERSION_1.splitlines(keepends=True)[0]
    for length in range(1, len(whole) - 1):
        path.write_bytes(whole * earlier + whole[:length])
        if earlier:
            assert listed(read_history(path, ATTRIBUTES)) == VALUES[:1]
        append_query(path, ["x"], NAMES, [[3, 1]])
        assert listed(read_history(path, ATTRIBUTES)) == VALUES[1 - earlier :]
    assert "left out the half-written queries" in caplog.text


@pytest.mark.slow
def test_threads_and_processes_append_whole_queries(path):
    script = (
        "import sys; from async_topk._history import append_query\n"
        "for n in range(20): append_query(sys.argv[1], range(2000), sys.argv[2:], [[n, n]] * 2000)"
    )

    def append_in_a_thread(number):
        append_query(path, range(2000), NAMES, [[number, number]] * 2000)

    with (
        subprocess.Popen([sys.executable, "-c", script, path, *NAMES]),
        subprocess.Popen([sys.executable, "-c", script, path, *NAMES]),
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(append_in_a_thread, range(20)))
    past = read_history(path, ATTRIBUTES)
    assert sorted(matrix.sum() / 4000 for matrix in past) == sorted([*range(20)] * 3)
    assert len(set(past.queries)) == 60


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"query,id,price,click_rate\n", "something other"),
        (b'{"price": 1, "click_rate": 2}\n', "something other"),
        (b'{\n  "format": "other"\n}\n', "something other"),
        (gzip.compress(VERSION_1), "something other"),
        (VERSION_1.replace(b"price", b"size"), "record to a new file"),
        (VERSION_1.replace(b'"version":1', b'"version":4'), "newer release"),
    ],
    ids=range(6),
)
def test_another_kind_of_file_is_never_appended_to(path, content, message):
    path.write_bytes(content)
    with pytest.raises(FormatError, match=message):
        check_recordable(path, NAMES)
    with pytest.raises(FormatError, match=message):
        append_query(path, ["x"], NAMES, [[1, 2]])
    assert path.read_bytes() == content


def test_checking_finds_an_unusable_path_and_leaves_nothing(path, tmp_path):
    check_recordable(path, NAMES)
    assert not list(tmp_path.iterdir())
    for unusable in (tmp_path, tmp_path / "absent" / "history", ""):
        with pytest.raises(ArgumentError, match="cannot record to"):
            check_recordable(unusable, NAMES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VERSION_1.replace(b'"version":1', b'"version":4'), "line 1 has history version 4"),
        (VERSION_1.replace(b'"007",', b""), "line 1: the recorded query is damaged"),
        (VERSION_1.replace(b"price", b"size"), "line 1: no column is named 'price'"),
        (VERSION_1.replace(b"\n", b"", 1), "line 1 is not one recorded query"),
        (VERSION_1 + b"a,1,2\n", "line 3 is not one recorded query"),
        (VERSION_1[:50], "no complete query"),
        (VERSION_2.replace(b"[120.0,1.0],", b""), "line 1: the recorded query is damaged"),
        (VERSION_2.replace(b"-0.5", b"NaN"), "line 1: the recorded query is damaged"),
    ],
    ids=range(8),
)
def test_damage_other_than_a_torn_write_is_refused(read, content, message):
    with pytest.raises(FormatError, match=message):
        read(content)
