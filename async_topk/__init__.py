"""Finds the top k by a weighted sum of slow, priced attributes, while buying few of their values."""

from async_topk._attempt import idempotency_key
from async_topk._attribute import Attribute, Field
from async_topk._bill import Bill
from async_topk._blocking import top_k_blocking
from async_topk._caches import MemoryCache, SQLiteCache
from async_topk._client import Client
from async_topk._config import load_config
from async_topk._deciding.adaptive import Adaptive
from async_topk._deciding.cascade import Cascade
from async_topk._deciding.exhaustive import Exhaustive
from async_topk._deciding.paper import PR, UB, MPro
from async_topk._deciding.sample import Sample
from async_topk._deciding.strategy import Strategy
from async_topk._errors import (
    ArgumentError,
    BadIdError,
    BatchTooLargeError,
    FormatError,
    QueryError,
    ReplyError,
    SourceError,
    StaleStrategyWarning,
    ThrottledError,
    TopKError,
    TransientError,
)
from async_topk._evaluation import evaluate
from async_topk._events import Event
from async_topk._history import read_history
from async_topk._limits import Limits
from async_topk._result import Item, Progress, Result
from async_topk._retry_policy import RetryPolicy
from async_topk._storage import load_strategy

__all__ = [
    "PR",
    "UB",
    "Adaptive",
    "ArgumentError",
    "Attribute",
    "BadIdError",
    "BatchTooLargeError",
    "Bill",
    "Cascade",
    "Client",
    "Event",
    "Exhaustive",
    "Field",
    "FormatError",
    "Item",
    "Limits",
    "MPro",
    "MemoryCache",
    "Progress",
    "QueryError",
    "ReplyError",
    "Result",
    "RetryPolicy",
    "SQLiteCache",
    "Sample",
    "SourceError",
    "StaleStrategyWarning",
    "Strategy",
    "ThrottledError",
    "TopKError",
    "TransientError",
    "evaluate",
    "idempotency_key",
    "load_config",
    "load_strategy",
    "read_history",
    "top_k_blocking",
]
