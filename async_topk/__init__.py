"""Finds the top k candidates by slow, priced attributes, while buying few of their values."""

from async_topk._attribute import Attribute, Field
from async_topk._blocking import BlockingClient, top_k_blocking
from async_topk._caches import Cache, MemoryCache, SQLiteCache
from async_topk._client import Client
from async_topk._config import Config, load_config
from async_topk._errors import (
    ArgumentError,
    BadIdError,
    BatchTooLargeError,
    FormatError,
    ReplyError,
    ScoreError,
    SourceError,
    StaleStrategyWarning,
    ThrottledError,
    TopKError,
    TransientError,
)
from async_topk._evaluation import Evaluation, Means, Measure, Point, Report, evaluate
from async_topk._events import Event
from async_topk._history import History, read_history
from async_topk._limits import Limits, RetryPolicy
from async_topk._moved import keep_old_names as _keep_old_names
from async_topk._reranker import Hit, Hits, Reranker
from async_topk._result import (
    AttributeBill,
    Bill,
    Explanation,
    Item,
    Progress,
    QueryError,
    Result,
    StopReason,
)
from async_topk._scheduler.many import Stream
from async_topk._search.strategy import Strategy
from async_topk._source import idempotency_key, report_usage
from async_topk._strategies.adaptive import Adaptive
from async_topk._strategies.cascade import Cascade
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.loading import load_strategy
from async_topk._strategies.paper import PR, UB, MPro
from async_topk._strategies.sample import Sample
from async_topk._traits import Traits
from async_topk._tuning import SelfTuning, TuningStatus
from async_topk._types import Source
from async_topk._version import __version__ as __version__

_keep_old_names()

__all__ = [
    "PR",
    "UB",
    "Adaptive",
    "ArgumentError",
    "Attribute",
    "AttributeBill",
    "BadIdError",
    "BatchTooLargeError",
    "Bill",
    "BlockingClient",
    "Cache",
    "Cascade",
    "Client",
    "Config",
    "Evaluation",
    "Event",
    "Exhaustive",
    "Explanation",
    "Field",
    "FormatError",
    "History",
    "Hit",
    "Hits",
    "Item",
    "Limits",
    "MPro",
    "Means",
    "Measure",
    "MemoryCache",
    "Point",
    "Progress",
    "QueryError",
    "ReplyError",
    "Report",
    "Reranker",
    "Result",
    "RetryPolicy",
    "SQLiteCache",
    "Sample",
    "ScoreError",
    "SelfTuning",
    "Source",
    "SourceError",
    "StaleStrategyWarning",
    "StopReason",
    "Strategy",
    "Stream",
    "ThrottledError",
    "TopKError",
    "Traits",
    "TransientError",
    "TuningStatus",
    "evaluate",
    "idempotency_key",
    "load_config",
    "load_strategy",
    "read_history",
    "report_usage",
    "top_k_blocking",
]
