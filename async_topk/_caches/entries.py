"""What every cache agrees on: how an id is stored, and when a cell is too old."""

import math

from async_topk._checks import real_number
from async_topk._types import Id


def id_key(id: Id) -> bytes:
    """Keeps 1 apart from "1", and holds integers of any size and strings with lone surrogates."""
    return b"s" + id.encode("utf-8", "surrogatepass") if isinstance(id, str) else b"i%d" % id


def checked_ttl(ttl: float | None) -> float | None:
    return None if ttl is None else real_number("ttl", ttl, above=0)


def fresh_after(now: float, ttl: float | None) -> float:
    """The reader's `ttl` decides, so that shortening it takes effect on cells already stored."""
    return -math.inf if ttl is None else now - ttl
