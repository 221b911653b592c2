import asyncio
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from async_topk import (
    UB,
    ArgumentError,
    Attribute,
    Client,
    Exhaustive,
    Field,
    Limits,
    MPro,
    QueryError,
    ReplyError,
    top_k_blocking,
)
from tests.scheduler.world import World

pytestmark = pytest.mark.looptime


def replying(reply):
    async def source(ids, context):
        return reply

    return source


async def ask(attributes, ids, **options):
    async with Client(attributes) as client:
        return await client.top_k(ids, **options)


@pytest.mark.parametrize("strategy", [Exhaustive(), UB(), MPro(), None])
@pytest.mark.parametrize("seed", range(12))
async def test_exact_strategies_equal_brute_force_in_any_reply_order(strategy, seed):
    rng = np.random.default_rng(seed)
    world = World(int(rng.integers(1, 90)), int(rng.integers(1, 5)), seed=seed)
    world.behave = lambda call: asyncio.sleep(rng.exponential(0.05))
    world.matrix = np.round(world.matrix * 4) / 4
    world.weights = rng.choice([-2, -0.5, 0, 1, 3], len(world.weights)).tolist()
    world.costs = rng.choice([0, 0.1, 7], len(world.costs)).tolist()
    limits = Limits(batch_size=int(rng.integers(1, 30)), concurrency=int(rng.integers(1, 6)))
    k = int(rng.integers(1, 12))

    result = await ask(world.attributes(limits=limits), world.ids, k=k, strategy=strategy)

    assert result.ids == world.best(k)
    assert (result.exact, result.stop_reason) == (True, "complete")
    assert [item.score for item in result.items] == (world.matrix[result.ids] @ world.weights).tolist()
    assert not any(item.estimated for item in result.items)
    assert result.cost == pytest.approx(world.asked_cost())
    assert not world.calls or world.most_repeats() == 1
    assert world.peak <= limits.concurrency
    assert all(len(call.ids) <= limits.batch_size for call in world.calls)


async def test_the_default_prunes_only_when_every_attribute_has_bounds():
    world = World()
    assert (await ask(world.attributes(), world.ids)).cost_fraction < 0.7
    assert (await ask(world.attributes(bounds=None), world.ids)).cost_fraction == 1


@pytest.mark.looptime(False)
async def test_a_query_large_enough_to_be_ranked_off_the_loop():
    world = World(200_000, latency=0)
    result = await ask(world.attributes(limits=Limits(batch_size=50_000)), world.ids, strategy=Exhaustive())
    assert (result.ids, result.exact) == ((-world.matrix @ world.weights).argsort()[:10].tolist(), True)


async def test_no_ids_cost_nothing():
    world = World()
    result = await ask(world.attributes(), [])
    assert (result.ids, result.cost, result.cost_fraction, result.exact) == ([], 0, 0, True)
    assert world.calls == []


async def test_ids_come_back_as_given_and_ties_keep_their_order():
    ids = ["007", 7, "7", 2**70, ""]
    result = await ask([Attribute("a", 1, source=replying([1, 1, 2, 1, 1]))], ids, k=99)
    assert result.ids == ["7", "007", 7, 2**70, ""]


async def test_a_missing_value_takes_the_missing_value_and_the_bounds_allow_for_it():
    attribute = Attribute("a", 1, source=replying([0.5, None, float("nan")]), bounds=(0, 1), missing=4)
    result = await ask([attribute], ["x", "y", "z"], k=3)
    assert [(item.id, item.score) for item in result.items] == [("y", 4), ("z", 4), ("x", 0.5)]
    assert result.exact
    assert result.bill.attributes["a"].missing == 2
    assert result.explain("y").missing == ("a",)


@pytest.mark.parametrize("strategy", [Exhaustive(), UB(), MPro()])
async def test_a_value_outside_its_bounds_is_reported_and_clears_exact(strategy, caplog):
    world = World()
    world.matrix[17, 0] = 1.5
    result = await ask(world.attributes(), world.ids, strategy=strategy)
    assert (result.exact, result.stop_reason) == (False, "complete")
    assert "'a0' gave 1.5 for id 17, outside its bounds" in result.warnings[0]
    assert result.warnings[0] in caplog.text


async def test_the_missing_value_does_not_excuse_a_value_outside_the_declared_bounds():
    result = await ask([Attribute("a", 1, source=replying([2, 0.5]), bounds=(1, 5))], ["x", "y"])
    assert (result.exact, len(result.warnings)) == (False, 1)


async def test_neither_the_caller_nor_a_source_can_change_a_running_querys_context():
    context, seen = {"user": {"groups": ["a"]}, "query": "q"}, []

    async def source(ids, given):
        seen.append((given.pop("query", None), *given["user"]["groups"]))
        context["user"]["groups"][0] = "b"
        return ids

    await ask([Attribute("a", 1, 1, source, limits=Limits(batch_size=1))], [1, 2, 3], context=context)
    assert seen == [("q", "a")] * 3


async def test_bounds_from_history_never_prove_an_answer():
    world = World()
    attributes = world.attributes()
    result = await ask(attributes, world.ids, strategy=MPro.fit([world.matrix], attributes))
    assert result.ids == world.best(10)
    assert not result.exact


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ([1.0], "1 values for 2 ids"),
        ([1, 2, 3], "3 values for 2 ids"),
        ([1, "2"], "id 'y' is a str"),
        ([[1], [2]], "id 'x' is a list"),
        ([1, 2j], "id 'y' is a complex"),
        ([1, float("inf")], "id 'y' is infinite"),
        ([1, 10**400], "too large"),
        ([1.0, -1.7e308], "id 'y' is infinite or too large"),
        ([1.0, "2"], "id 'y' is a str"),
        (pd.Series({"y": 1, "x": 2}), "ids in another order"),
        ({"x": 1, "y": 2}, "is a dict"),
        ({1, 2}, "is a set"),
        ("12", "is a str"),
        (None, "is a NoneType"),
        (np.array(["1", "2"]), "id 'x' is a str"),
    ],
)
async def test_a_reply_of_the_wrong_shape_or_type_is_an_error(reply, cause):
    with pytest.raises(QueryError, match=f"'a' failed.*{cause}") as caught:
        await ask([Attribute("a", 1, cost=3, source=replying(reply))], ["x", "y"])
    assert isinstance(caught.value.__cause__, ReplyError)
    assert caught.value.result.cost == 6
    assert all(item.estimated and item.values == {} for item in caught.value.result.items)


@pytest.mark.parametrize(
    "reply",
    [(0, True), np.array([0, 1], np.float32), [np.int8(0), np.True_], np.ma.array([9, 1], mask=[1, 0])],
)
async def test_other_spellings_of_numbers_are_read(reply):
    result = await ask([Attribute("a", 2, source=replying(reply))], ["x", "y"])
    assert [(item.id, item.score) for item in result.items] == [("y", 2), ("x", 0)]


async def test_a_source_that_sorts_its_ids_in_place_is_an_error():
    async def source(ids, context):
        ids.sort()
        return ids

    with pytest.raises(QueryError, match="reordered"):
        await ask([Attribute("a", 1, source=source)], [2, 1])


async def test_a_blocking_source_is_named_as_the_fault():
    with pytest.raises(QueryError, match="not async"):
        await ask([Attribute("a", 1, source=lambda ids, context: [1])], [1])


@pytest.mark.parametrize("strategy", [Exhaustive(), MPro(), UB()])
async def test_one_request_fills_several_attributes_and_is_paid_once(strategy):
    world, batches = World(), []

    async def view(ids, context):
        batches.append(ids)
        return {"y": world.matrix[ids, 2], "x": world.matrix[ids, 0], "unused": None}

    options = {"bounds": (0, 1), "request_cost": 50}
    attributes = [
        Attribute("a0", world.weights[0], 1, Field(view, "x"), **options),
        world.attributes()[1],
        Attribute("a2", world.weights[2], 3, Field(view, "y"), **options),
    ]
    result = await ask(attributes, world.ids, strategy=strategy)

    asked = [id for batch in batches for id in batch]
    assert result.ids == world.best(10)
    assert len(asked) == len(set(asked))
    assert result.cost == 4 * len(asked) + 50 * len(batches) + world.asked_cost()
    assert result.bill.requests == len(batches) + len(world.calls)


async def test_explanations_agree_with_the_true_scores():
    world = World()
    result = await ask(world.attributes(), world.ids, k=3)
    scores = world.matrix @ world.weights
    explanations = [result.explain(id) for id in world.ids]

    assert {each.verdict for each in explanations} == {"won", "outscored", "ruled_out"}
    assert [result.explain(id).rank for id in world.best(3)] == [1, 2, 3]
    for id, each in enumerate(explanations):
        assert each.best_possible >= scores[id] - 1e-12
        assert (each.verdict == "won") == (id in world.best(3))
        assert set(each.item.values) == {f"a{call.column}" for call in world.calls if id in call.ids}
    assert "at best it scores" in str(result.explain(int(scores.argmin())))
    with pytest.raises(ArgumentError, match="'other' was not a candidate"):
        result.explain("other")


async def test_results_and_errors_survive_pickle_and_json():
    world = World()
    result = await ask(world.attributes(), world.ids)
    copy = pickle.loads(pickle.dumps(QueryError("down", result))).result
    assert copy == result
    assert copy.explain(5) == result.explain(5)
    assert json.loads(json.dumps(result.to_dict()))["ids"] == world.best(10)


@pytest.mark.looptime(False)
async def test_the_blocking_call_works_inside_and_outside_a_running_loop():
    world = World(latency=0)
    assert top_k_blocking(world.attributes(), world.ids, 4).ids == world.best(4)
    assert (await asyncio.to_thread(top_k_blocking, world.attributes(), world.ids, 4)).ids == world.best(4)
    with pytest.raises(ArgumentError, match="k must"):
        top_k_blocking(world.attributes(), world.ids, 0)
