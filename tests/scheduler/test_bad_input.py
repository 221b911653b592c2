import math

import numpy as np
import pytest

from async_topk import (
    PR,
    ArgumentError,
    Attribute,
    Client,
    Field,
    Limits,
    MPro,
    RetryPolicy,
    TopKError,
)
from tests.scheduler.world import World


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"k": 0}, "k must be a whole number of at least 1"),
        ({"k": 2.5}, "k must"),
        ({"k": True}, "k must"),
        ({"ids": [1, 2, 1]}, "id 1 is repeated"),
        ({"ids": [np.int64(3), 3]}, "id 3 is repeated"),
        ({"ids": [*range(70_000), 5]}, "id 5 is repeated"),
        ({"ids": "abc"}, "ids must be a list"),
        ({"ids": [1.5]}, "1.5 is a float"),
        ({"ids": [True]}, "True is a bool"),
        ({"ids": [[1]]}, "is a list"),
        ({"budget": -1}, "budget must not be negative"),
        ({"budget": math.nan}, "budget must be a finite number"),
        ({"timeout": "2"}, "timeout must be a finite number"),
        ({"on_error": "ignore"}, "on_error must be"),
        ({"context": "query"}, "context must be a dict"),
        ({"strategy": MPro}, "not the class MPro"),
        ({"strategy": MPro()}, "bounds"),
    ],
)
async def test_a_bad_query_is_refused_before_any_probe(arguments, cause):
    world = World()
    async with Client(world.attributes(bounds=None)) as client:
        with pytest.raises(ValueError, match=cause) as caught:
            await client.top_k(**{"ids": world.ids, **arguments})
    assert isinstance(caught.value, TopKError)
    assert world.calls == []


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Attribute("", 1), "name must be"),
        (lambda: Attribute("a", math.inf), "weight of attribute 'a' must be a finite number"),
        (lambda: Attribute("a", 1, cost=math.nan), "cost of attribute 'a' must be a finite number"),
        (lambda: Attribute("a", 1, cost=-1), "cost of attribute 'a' must not be negative"),
        (lambda: Attribute("a", 1, request_cost=-1), "request_cost of attribute 'a' must not be negative"),
        (lambda: Attribute("a", 1, bounds=(2, 1)), "2 is above 1"),
        (lambda: Attribute("a", 1, bounds=3), "must be a pair"),
        (lambda: Attribute("a", 1, source="http://127.0.0.1/a"), "must be an async callable"),
        (lambda: Attribute("a", 1, limits={"batch_size": 1}), "must be a Limits"),
        (lambda: Attribute("a", 1, context_keys="query"), "must be a list of strings"),
        (lambda: Limits(batch_size=0), "batch_size"),
        (lambda: Limits(period=0), "period must be above 0"),
        (lambda: RetryPolicy(attempts=0), "attempts"),
        (lambda: RetryPolicy(hedge_after="soon"), "hedge_after"),
        (lambda: RetryPolicy(retry_on=(503,)), "exception classes"),
        (lambda: Client([]), "non-empty list"),
        (lambda: Client([Attribute("a", 1)]), "'a' has no source"),
        (lambda: Client(World().attributes() * 2), "'a0' is repeated"),
        (lambda: Client(World().attributes(), audit=2), "audit must be at most 1"),
        (lambda: Client(World().attributes(), cache={}), "cache must be"),
        (lambda: Client(World().attributes(limits=Limits(cost_per_period=2))), "'a2' costs 3"),
    ],
)
def test_a_bad_setting_names_its_cause(build, cause):
    with pytest.raises(ArgumentError, match=cause):
        build()


def test_attributes_that_share_a_request_must_agree_on_limits():
    view = World().source(0)
    limited = [
        Attribute(name, 1, 1, Field(view, name), limits=Limits(batch_size=len(name))) for name in ("a", "bb")
    ]
    with pytest.raises(ArgumentError, match="share one request, so their limits"):
        Client(limited)


async def test_a_strategy_fitted_for_another_score_is_refused():
    world = World()
    strategy = PR.fit([world.matrix], world.attributes())
    world.weights[1] = 9.0
    attributes = world.attributes()
    for given, cause in [
        (attributes, "weight.*'a1'"),
        (attributes[::-1], "order"),
        (attributes[:2], "other"),
    ]:
        async with Client(given) as client:
            with pytest.raises(ArgumentError, match=cause):
                await client.top_k(world.ids, strategy=strategy)
    assert world.calls == []


@pytest.mark.parametrize(
    ("history", "cause"),
    [
        ([], "history is empty"),
        ([np.empty((0, 3))], "history is empty"),
        ([np.ones((5, 2))], "of width 3"),
        ([[[1, 2, 3], [1]]], "not a rectangular array"),
        ([np.full((5, 3), np.inf)], "infinite in row 0 of 'a0'"),
        ([np.ones((5, 3), complex)], "it is complex"),
        ("past.csv", "read_history opens files"),
    ],
)
def test_bad_history_is_refused(history, cause):
    with pytest.raises(ArgumentError, match=cause):
        PR.fit(history, World().attributes())


async def test_a_client_must_be_open():
    with pytest.raises(TopKError, match="async with"):
        await Client(World().attributes()).top_k([1])
