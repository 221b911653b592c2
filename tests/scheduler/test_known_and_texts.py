"""What a query brings with it: known values, texts and weights."""

import numpy as np
import pandas as pd
import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    Cascade,
    Client,
    Exhaustive,
    MemoryCache,
    MPro,
    Sample,
    read_history,
)
from tests.scheduler.world import World

IDS = ["a", "b", "c", "d"]
SCORES = [4.0, 3.0, 2.0, 1.0]
TEXTS = ["x", "xxxx", "xx", "xxx"]


class Reader:
    """Scores a text by its length."""

    def __init__(self):
        self.seen = []

    async def __call__(self, ids, context, texts):
        self.seen += texts
        return [len(text) for text in texts]


def passages(reader, **options):
    return [Attribute("retriever", 0.1, 0), Attribute("rerank", 1, 1, reader, **options)]


@pytest.mark.parametrize(
    "form",
    [
        list,
        iter,
        np.array,
        pd.Series,
        lambda entries: dict(zip(IDS, entries, strict=True)) | {"other": entries[0]},
        lambda entries: pd.Series(entries, IDS)[::-1],
    ],
)
async def test_known_values_and_texts_come_in_order_or_by_id(form):
    async with Client(passages(Reader())) as client:
        result = await client.top_k(IDS, 2, known={"retriever": form(SCORES)}, texts=form(TEXTS))
    assert [(item.id, item.score) for item in result.items] == [("b", 4.3), ("d", 3.1)]
    assert (result.exact, result.cost, result.cost_fraction, result.bill.requests) == (True, 4, 1, 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"known": None}, r"give known=\{'retriever'"),
        ({"known": {"retreiver": SCORES}}, "did you mean 'retriever'"),
        ({"known": {"retriever": SCORES[:3]}}, "3 entries for 4 ids, so there is none for id 'd'"),
        ({"known": {"retriever": {"a": 1, "b": 1, "d": 1}}}, "nothing for id 'c'"),
        ({"known": {"retriever": [1, None, 2, 3]}}, "for id 'b' must be a number"),
        ({"known": {"retriever": [1, 2, "3", 4]}}, "for id 'c' must be a number"),
        ({"known": {"retriever": [1, 2, 3, np.inf]}}, "for id 'd' is infinite"),
        ({"known": SCORES}, "known must map"),
        ({"texts": None}, "'rerank' reads texts"),
        ({"texts": "abcd"}, "texts must be a list"),
        ({"texts": set(TEXTS)}, "texts must be a list"),
        ({"texts": [*TEXTS, "x"]}, "5 entries for 4 ids"),
        ({"texts": ["x", "x", None, "x"]}, "text for id 'c' must be a string"),
        ({"texts": ["x", "x" * 11, "x", "x"]}, "text for id 'b' has 11 characters"),
        ({"weights": {"rank": 1}}, "did you mean 'rerank'"),
        ({"weights": {"rerank": np.nan}}, "weight of 'rerank' must be a finite number"),
        ({"ids": [3, 2, 1, 0], "texts": pd.Series(TEXTS)}, "may or may not be the ids"),
    ],
)
async def test_bad_input_is_refused_before_money_is_spent(given, message):
    async with Client(passages(Reader(), max_text=10)) as client:
        with pytest.raises(ArgumentError, match=message):
            await client.top_k(**{"ids": IDS, "known": {"retriever": SCORES}, "texts": TEXTS} | given)
    assert client.bill.requests == 0


async def test_texts_go_only_to_sources_that_use_them():
    async def plain(ids, context, **others):
        assert not others
        return [0] * len(ids)

    async def optional(ids, context, texts=("?",) * 4):
        return [len(text) for text in texts]

    async with Client([Attribute("plain", 1, 1, plain), Attribute("optional", 1, 1, optional)]) as client:
        assert (await client.top_k(IDS, 1, texts=TEXTS)).items[0].score == 4
        assert (await client.top_k(IDS, 1)).items[0].score == 1


@pytest.mark.parametrize("uses_ids", [True, False])
async def test_a_cached_score_is_keyed_by_its_own_text(uses_ids):
    reader = Reader()
    reader.uses_ids = uses_ids
    async with Client([Attribute("rerank", 1, 1, reader)], cache=MemoryCache()) as client:
        await client.top_k(IDS, texts=TEXTS)
        reader.seen.clear()
        # "a" is edited, "b" is as it was, "c" is reused for the text of "d", and "e" and "f" share a text.
        result = await client.top_k(["a", "b", "c", "e", "f"], texts=["y" * 9, "xxxx", "xxx", "zz", "zz"])
    assert [item.score for item in result.items] == [9, 4, 3, 2, 2]
    assert reader.seen == ["y" * 9, *["xxx"] * uses_ids, "zz", "zz"]


async def test_known_values_are_recorded_and_may_stand_in_for_a_source(tmp_path):
    world, path = World(30, latency=0), tmp_path / "past.jsonl"
    world.matrix[4, 2] = np.nan
    async with Client(world.attributes(), record=path) as client:
        result = await client.top_k(world.ids, strategy=Exhaustive(), known={"a2": world.matrix[:, 2]})
    assert (result.cost, world.calls_to(2), result.explain(4).missing) == (30 * 3, [], ("a2",))
    assert (read_history(path, world.attributes())[0] == np.nan_to_num(world.matrix)).all()


@pytest.mark.parametrize("budget", [None, 0, 12, 1000])
async def test_known_values_take_no_budget_and_feed_a_cascade(budget):
    rng = np.random.default_rng(0)
    scores = rng.permutation(300).astype(float)
    texts = ["x" * int(score) for score in scores]
    async with Client(passages(Reader())) as client:
        given = {"known": {"retriever": scores}, "texts": texts, "budget": budget}
        result = await client.top_k(range(300), 5, strategy=Cascade(["retriever"], 20), **given)
    assert result.ids == np.argsort(-scores)[:5].tolist()
    assert result.cost == min(20, 20 if budget is None else budget)


@pytest.mark.looptime
@pytest.mark.parametrize("strategy", [None, Exhaustive(), MPro(), Sample(1.0)])
async def test_one_client_and_cache_serve_all_weights(strategy):
    world, rng = World(), np.random.default_rng(1)
    async with Client(world.attributes(), cache=MemoryCache()) as client:
        for _ in range(6):
            weights = {"a1": rng.normal(), "a2": rng.choice([0, -2, 3])}
            result = await client.top_k(world.ids, strategy=strategy, weights=weights)
            scores = world.matrix @ [world.weights[0], *weights.values()]
            assert result.ids == np.argsort(-scores)[:10].tolist()
            assert [item.score for item in result.items] == pytest.approx(scores[result.ids])
    assert world.most_repeats() == 1


@pytest.mark.parametrize("strategy", [None, Cascade(["retriever"], 50)])
async def test_very_many_known_values_are_taken_a_part_at_a_time(strategy):
    async def bonus(ids, context):
        return [id % 2 for id in ids]

    scores = np.random.default_rng(0).permutation(110_000)
    attributes = [
        Attribute("retriever", 1, 0, bounds=(0, 110_000)),
        Attribute("bonus", 3, 1, bonus, bounds=(0, 1)),
    ]
    async with Client(attributes) as client:
        result = await client.top_k(np.arange(110_000), strategy=strategy, known={"retriever": scores})
    assert result.ids == np.argsort(-scores - 3 * (np.arange(110_000) % 2), kind="stable")[:10].tolist()
