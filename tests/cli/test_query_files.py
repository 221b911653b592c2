"""Known values, texts and weights, from a table of ids or a file of queries."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from async_topk import Attribute, FormatError, read_history
from async_topk._cli.query_files import read_candidates, read_queries
from async_topk._files.text import TextFile

ATTRIBUTES = [Attribute("given", 1, 0), Attribute("bought", 1, 2)]
BOUGHT = [[0, 5], [0, 1], [0, 2]]
GOOD = {"ids": [0, 1, 2], "known": {"given": [0, 9, 1]}}


async def reads_texts(ids, context, texts):
    return list(map(len, texts))


def file_of(content):
    return TextFile(
        io.BytesIO(content if isinstance(content, bytes) else content.encode()), max_bytes=1 << 20, name="f"
    )


@pytest.mark.parametrize(
    "content",
    [
        "id,text,given\n7,One,0.5\n8,Two,\n",
        "given;doc_id;text\n0,5;7;One\nNA;8;Two\n",
        '{"id": 7, "text": "One", "given": 0.5}\n{"id": 8, "text": "Two"}\n',
        pd.DataFrame({"id": [7, 8], "text": ["One", "Two"], "given": [0.5, None]}).to_parquet(),
    ],
    ids=range(4),
)
def test_a_table_gives_texts_and_known_values(content):
    attributes = [ATTRIBUTES[0], Attribute("judge", 1, 1, reads_texts)]
    query = read_candidates(file_of(content), attributes, integers=True).options
    assert (query["ids"], query["texts"]) == ([7, 8], {7: "One", 8: "Two"})
    np.testing.assert_equal(query["known"], {"given": {7: 0.5, 8: np.nan}})


def test_a_list_of_ids_is_refused_where_more_is_needed():
    with pytest.raises(FormatError, match="a table with the columns id, given, or use --queries"):
        read_candidates(file_of("7\n8\n"), ATTRIBUTES)


def test_the_manuals_query_is_read():
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    (query,) = read_queries(file_of(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1]))
    assert query.options["texts"] == ["Red shoes", "Blue hat"]
    assert query.options["known"] == {"retriever": [12.5, 9]}


def test_each_query_has_its_own_known_values_and_weights(cli, serve):
    server = serve(ATTRIBUTES, BOUGHT)
    by_id = {"ids": [0, 1, 2], "known": {"given": {"2": 4, "1": None, "0": 0}}, "weights": {"bought": -1}}
    lines = "\n".join(map(json.dumps, [GOOD, by_id]))
    code, out, _ = cli("query --queries - --weight bought=2 --record past --concurrency 1 --json", lines)
    scores = [
        [(item["id"], item["score"]) for item in json.loads(line)["items"]] for line in out.splitlines()
    ]
    assert (code, scores) == (0, [[(1, 11), (0, 10), (2, 5)], [(2, 2), (1, -1), (0, -5)]])
    assert server.bill.cost == 12
    past = read_history("past", ATTRIBUTES)
    assert [query.weights for query in past._queries] == [{"bought": 2}, {"bought": -1}]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"known": None}, "'given' has no source"),
        ({"known": [1, 2, 3]}, "the known must be a JSON object"),
        ({"known": {"given": [1, 2]}}, "none for id 2"),
        ({"known": {"given": {"0": 1, "2": 1}}}, "nothing for id 1"),
        ({"known": {"given": [1, "high", 2]}}, "id 1 must be a number"),
        ({"texts": ["a", None, "c"]}, "the text for id 1"),
        ({"weights": {"bougth": 1}}, "did you mean 'bought'"),
        ({"query": "shoes"}, '"context"'),
    ],
)
def test_a_mistake_in_the_last_query_costs_nothing(cli, serve, change, message):
    server = serve(ATTRIBUTES, BOUGHT)
    code, _, err = cli(
        "query --queries - --concurrency 1", "\n".join(map(json.dumps, [GOOD] * 9 + [GOOD | change]))
    )
    assert code == 2
    assert server.bill.requests == 0
    assert "line 10: " in err
    assert message in err


def test_an_id_with_no_text_in_the_config_costs_nothing(cli, serve):
    source = '{ type = "rerank", service = "tei", url = "http://127.0.0.1:1", texts = { 0 = "a" } }'
    server = serve(
        ATTRIBUTES[1:], [[1], [2]], top=f"attributes.r = {{ weight = 1, cost = 1, source = {source} }}"
    )
    code, _, err = cli("query --context query=q", "[0, 1]")
    assert code == 2
    assert server.bill.requests == 0
    assert "'r' has no text for id 1" in err


def test_check_passes_over_what_comes_with_a_query(cli, serve):
    server = serve(ATTRIBUTES, BOUGHT)
    code, out, _ = cli("check --queries - --json", json.dumps(GOOD))
    findings = [(finding["name"], finding["value"]) for finding in json.loads(out)["attributes"]]
    assert (code, findings, server.bill.cost) == (0, [("given", None), ("bought", 5)], 2)
