import asyncio
import pickle

import pytest

from async_topk import ArgumentError, MemoryCache
from tests.caches.contract import check_categories_stay_text, check_nothing_is_bought_twice, check_round_trip


@pytest.mark.parametrize(
    "check", [check_round_trip, check_categories_stay_text, check_nothing_is_bought_twice]
)
async def test_contract(check):
    await check(MemoryCache())


@pytest.mark.looptime
async def test_reading_does_not_prolong_a_cell():
    cache = MemoryCache(ttl=60)
    await cache.put("n", ["old"], [1.0])
    await asyncio.sleep(59)
    await cache.put("n", ["new"], [2.0])
    assert await cache.get("n", ["old", "new"]) == [1, 2]
    await asyncio.sleep(2)
    assert await cache.get("n", ["old", "new"]) == [None, 2]


async def test_the_least_recently_used_go():
    cache = MemoryCache(max_cells=3)
    await cache.put("n", [1, 2, 3], [1.0, 2.0, 3.0])
    await cache.get("n", [1])
    await cache.put("n", [4], [4.0])
    assert await cache.get("n", [1, 2, 3, 4]) == [1, None, 3, 4]


def test_a_copy_keeps_the_settings():
    assert (
        repr(pickle.loads(pickle.dumps(MemoryCache(ttl=5, max_cells=9))))
        == "MemoryCache(ttl=5.0, max_cells=9)"
    )


@pytest.mark.parametrize("options", [{"ttl": 0}, {"ttl": "1h"}, {"max_cells": 0}], ids=str)
def test_bad_settings_are_named(options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        MemoryCache(**options)
