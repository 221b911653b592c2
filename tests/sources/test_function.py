import asyncio
import pickle
import threading
from functools import partial

import pytest

from async_topk import ArgumentError, ReplyError, idempotency_key
from async_topk.sources import FunctionSource
from tests.sources.peer import attempts


def our_threads():
    return {thread for thread in threading.enumerate() if thread.name.startswith("async-topk")}


async def times_n(id_, context):
    return id_ * context["n"]


@pytest.mark.parametrize(
    "function",
    [
        times_n,
        lambda id_: id_ * 3,
        lambda id_, query: id_ * query["n"],
        lambda id_, scale=1, *, context: id_ * context["n"] * scale,
        lambda id_, scale=3: id_ * scale,
        lambda id_, context: times_n(id_, context),
        {2: 6}.get,
    ],
)
async def test_the_context_goes_only_to_a_function_that_asks_for_it(function):
    source = FunctionSource(function, per_id=True)
    assert source.max_batch == 1
    assert await source([2], {"n": 3}) == [6]


async def test_blocking_calls_overlap_and_their_threads_end_with_the_client():
    before = our_threads()
    everyone = threading.Barrier(40)

    def blocking(ids):
        everyone.wait(30)
        return [idempotency_key()]

    source = FunctionSource(blocking)
    async with attempts("k"):
        assert await asyncio.gather(*(source([n], {}) for n in range(40))) == [["k"]] * 40
    assert our_threads() <= before


async def test_one_thread_serves_an_sdk_that_is_not_thread_safe():
    source = FunctionSource(lambda id_: threading.get_ident(), per_id=True, threads=1)
    async with attempts():
        idents = await asyncio.gather(*(source([n], {}) for n in range(20)))
    assert len({ident for (ident,) in idents} | {threading.get_ident()}) == 2


async def test_a_stuck_call_does_not_hold_up_a_timeout_or_closing():
    release, finished = threading.Event(), threading.Event()
    source = FunctionSource(lambda ids: (release.wait(30), finished.set()))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(source([1], {}), 0.05)
    assert not finished.is_set()
    release.set()


async def test_exceptions_pass_unchanged_but_stop_iteration_does_not_hang():
    with pytest.raises(KeyError):
        await FunctionSource({}.__getitem__, per_id=True)([1], {})
    with pytest.raises(RuntimeError, match="StopIteration"):
        await FunctionSource(lambda ids: next(iter(())))([1], {})


async def test_sorting_the_ids_in_place_is_an_error():
    with pytest.raises(ReplyError, match="reordered"):
        await FunctionSource(lambda ids: ids.sort() or ids)([2, 1], {})


async def test_fields_of_a_per_id_function():
    source = FunctionSource({1: {"a": 1, "b": 2, "c": "x"}, 2: {"a": 1}}.get, per_id=True, fields=["a", "b"])
    assert await source([1], {}) == {"a": [1], "b": [2]}
    assert await source([3], {}) == {"a": [None], "b": [None]}
    with pytest.raises(ReplyError, match="a mapping with a, b"):
        await source([2], {})


async def test_it_can_be_pickled_and_shows_no_bound_argument():
    source = pickle.loads(pickle.dumps(FunctionSource(times_n, per_id=True)))
    assert await source([2], {"n": 2}) == [4]
    assert "hunter2" not in repr(FunctionSource(partial(lambda key, ids: ids, "hunter2")))


@pytest.mark.parametrize("function", [None, lambda: 1, lambda a, b, c: 1])
def test_an_unusable_function_is_refused_at_once(function):
    with pytest.raises(ArgumentError, match="function must"):
        FunctionSource(function)


async def test_a_function_that_requires_texts_gets_them():
    assert await FunctionSource(lambda ids, texts: [*map(len, texts)])([1, 2], texts=["a", "bb"]) == [1, 2]
    per_id = FunctionSource(lambda id, context, text: text.count(context["word"]), per_id=True)
    assert await per_id([1], {"word": "a"}, texts=["banana"]) == [3]
    assert not FunctionSource(lambda ids, texts=None: ids).uses_texts
