import pickle
import sys
import traceback

import pytest

from async_topk import ArgumentError, Limits, TopKError
from async_topk.redis import RedisCache, RedisQuota

SECRET = "hunter2"


@pytest.mark.parametrize(
    "url",
    [
        f"redis://user:{SECRET}@127.0.0.1:1/0",
        f"rediss://127.0.0.1:1/0?password={SECRET}",
        f"unix://:{SECRET}@/absent/redis.sock",
    ],
)
def test_copies_and_reprs_hide_the_password(url):
    for thing in (RedisCache(url), Limits(shared=RedisQuota(url, name="vendor"))):
        assert SECRET not in repr(thing)
        assert repr(pickle.loads(pickle.dumps(thing))) == repr(thing)


@pytest.mark.parametrize(
    "url",
    [None, f":{SECRET}@127.0.0.1", f"redis://:{SECRET}/x@127.0.0.1", f"redis://:1/{SECRET}@127.0.0.1"],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ArgumentError, match="url must look like") as caught:
        RedisCache(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_a_quota_needs_a_name():
    with pytest.raises(ArgumentError, match="name"):
        RedisQuota("redis://127.0.0.1:1", name="")


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "redis.asyncio.connection", None)
    with pytest.raises(TopKError, match=r"async-topk\[redis\]"):
        RedisCache("redis://127.0.0.1:1")
