import numpy as np
import pandas as pd
import pytest

from async_topk import ArgumentError, Attribute, TopKError
from async_topk.mock_server import Caps, Faults, Latency, MockServer
from tests.mock_server.talking import serving

MATRIX = [[0.1, 1e-300], [np.nan, -2.5], [3.0, 1e22]]


async def test_values_come_back_exactly_and_in_the_order_asked():
    async with serving(["a", "b"], MATRIX) as (_, ask):
        assert (await ask("a", [2, 1, 0, 2])).values == [3.0, None, 0.1, 3.0]
        assert (await ask("b", [0, 2])).values == [1e-300, 1e22]
        assert (await ask("b", [])).values == []


async def test_unknown_ids_have_no_value():
    async with serving(["a", "b"], MATRIX) as (_, ask):
        assert (await ask("b", [-1, 3, 10**30, "x", "01", "1"])).values == [None] * 5 + [-2.5]


async def test_an_id_matches_as_given_before_it_matches_as_text():
    async with serving(["a"], [[1], [2], [3], [4]], ids=["007", 7, "7", "8"]) as (server, ask):
        assert (await ask("a", ["7", 7, "007", 8])).values == [3, 2, 1, 4]
        assert server.ids() == ["007", 7, "7", "8"]


async def test_the_context_chooses_the_query():
    values = {"cats": [[1], [2]], "dogs": [[3]]}
    async with serving(["a"], values, ids={"dogs": ["x"], "cats": ["y", "x"]}) as (server, ask):
        assert (await ask("a", ["x", "y"], query="cats")).values == [2, 1]
        assert (await ask("a", ["x", "y"], query="dogs")).values == [3, None]
        for query in ("birds", None):
            reply = await ask("a", ["x"], query=query)
            assert reply.status == 404
            assert "'cats'" in reply.error
        assert server.queries == ["cats", "dogs"]
        assert server.bill.cost == 4


@pytest.mark.parametrize("convert", [list, np.array, lambda matrices: list(map(np.array, matrices))])
async def test_a_list_of_matrices_is_chosen_by_position(convert):
    async with serving(["a"], convert([[[1]], [[2]]]), ids=[["x"], ["y"]]) as (_, ask):
        assert (await ask("a", ["x"], query=0)).values == [1]
        assert (await ask("a", ["y"], query="1")).values == [2]


async def test_a_data_frame_is_matched_by_column_name_and_index():
    frame = pd.DataFrame({"other": ["p", "q"], "b": [1, 2], "a": [3.0, None]}, index=["x", "y"])
    async with serving(["a", "b"], frame) as (_, ask):
        assert (await ask("a", ["y", "x"])).values == [None, 3]


async def test_a_query_may_have_no_rows():
    async with serving(["a"], np.empty((0, 1))) as (_, ask):
        assert (await ask("a", [0])).values == [None]


def test_a_generated_matrix_follows_its_seed_and_the_bounds():
    attributes = [Attribute("a", 1, bounds=(-5, -3)), "b"]
    first, same, other = (MockServer(attributes, rows=200, seed=seed).values() for seed in (1, 1, 2))
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)
    assert np.allclose([first.min(axis=0), first.max(axis=0)], [[-5, 0], [-3, 1]], atol=0.1)


async def test_a_group_fills_several_attributes():
    async with serving(["a", "nan"], MATRIX, groups={"both": ["nan", "a"]}) as (_, ask):
        assert (await ask("both", [1, 2])).values == {"a": [None, 3.0], "nan": [-2.5, 1e22]}


@pytest.mark.parametrize("name", ["a/b", "50% off?", "größe", "bill"])
async def test_any_name_is_an_endpoint(name):
    async with serving([name], [[4]]) as (_, ask):
        assert (await ask(name, [0])).values == [4]


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"\xff",
        b"[1]",
        b"[" * 100_000,
        b'{"ids": 1}',
        b'{"ids": [1.0]}',
        b'{"ids": [true]}',
        b'{"ids": [[1]]}',
        b'{"ids": [1], "context": 3}',
    ],
    ids=lambda body: repr(body[:30]),
)
async def test_a_malformed_request_is_refused_for_free(body):
    async with serving(["a"]) as (server, ask):
        assert (await ask.send("POST", "a", data=body)).status == 400
        assert (server.bill.cost, server.bill.refusals) == (0, {400: 1})


async def test_a_wrong_address_says_what_would_be_right():
    async with serving(["a"]) as (_, ask):
        assert "['a']" in (await ask("b", [0])).error
        assert (await ask.send("GET", "a")).headers["Allow"] == "POST"


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: MockServer("ab"), "list of Attribute"),
        (lambda: MockServer(["a", "a"]), "repeated"),
        (lambda: MockServer(["a"], MATRIX), "needs 1 columns"),
        (lambda: MockServer(["a"], [["x"]]), "array of numbers"),
        (lambda: MockServer(["a"], [[np.inf]]), "infinity"),
        (lambda: MockServer(["a"], {}), "no query"),
        (lambda: MockServer(["a"], {1: [[1]], "1": [[2]]}), "query '1' is repeated"),
        (lambda: MockServer(["a"], pd.DataFrame({"b": [1]})), "no column named 'a'"),
        (lambda: MockServer(["a"], [[1], [2]], ids=["x"]), "2 rows but 1 ids"),
        (lambda: MockServer(["a"], [[1], [2]], ids=["x", "x"]), "'x' is repeated"),
        (lambda: MockServer(["a"], [[1]], ids=[1.5]), "strings or integers"),
        (lambda: MockServer(["a"], {"q": [[1]]}, ids={"r": [1]}), "no entry for query 'q'"),
        (lambda: MockServer(["a"], groups={"a": ["a"]}), "no attribute has"),
        (lambda: MockServer(["a"], groups={"g": ["b"]}), "not an attribute"),
        (lambda: MockServer(["a"], groups={"g": ["a"], "h": ["a"]}), "already in a group"),
        (lambda: MockServer(["a"], faults={"b": Faults()}), "faults names 'b'"),
        (lambda: MockServer(["a"], caps=3), "must be a Caps"),
        (lambda: MockServer(["a"], latency=-1), "must not be negative"),
        (lambda: MockServer(["a"], port=70_000), "at most 65535"),
        (lambda: MockServer(["a"], host=""), "host must be"),
        (lambda: Faults(stall=0.6, cut_off=0.6), "add up to 1.2"),
        (lambda: Faults(outages=(1, 2)), "list of .start, end."),
        (lambda: Faults(outages=[(2, 1)]), "start <= end"),
        (lambda: Faults(bad_ids="abc"), "list of ids"),
        (lambda: Caps(concurrency=0), "at least 1"),
        (lambda: Latency(tail_share=2), "at most 1"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(build, cause):
    with pytest.raises(ArgumentError, match=cause):
        build()


def test_there_is_no_address_before_the_start():
    with pytest.raises(TopKError, match="async with"):
        MockServer(["a"]).url("a")
