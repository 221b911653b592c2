"""Picks queries for `Client(audit=...)` to read in full, and warns when their strategy has gone stale."""

import random
import threading
import warnings
import weakref
from collections import OrderedDict
from statistics import fmean

from async_topk._attribute import Attribute
from async_topk._errors import StaleStrategyWarning
from async_topk._scheduler.state import QueryState
from async_topk._scheduler.tuner import Setup
from async_topk._search.monitor import RecallMonitor
from async_topk._search.saving import checksum
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import Exhaustive

_MOST_MONITORS = 64

# By the attributes and by what a strategy holds, since both it and the client may be made anew for each call.
_monitors: weakref.WeakKeyDictionary[Attribute, OrderedDict[str, RecallMonitor]] = weakref.WeakKeyDictionary()
_monitoring = threading.Lock()


class Auditor:
    """An auditor draws a share of one client's queries, and watches the recall that their audits show."""

    def __init__(self, setup: Setup, share: float) -> None:
        self.share = share
        self._setup = setup
        self._random = random.Random()

    def selects(self, strategy: Strategy) -> bool:
        return not isinstance(strategy, Exhaustive) and self._random.random() < self.share

    def watch(self, query: QueryState, strategy: Strategy, recall: float) -> None:
        if (target := strategy._recall_target()) is None:
            return
        key = checksum(type(strategy).__name__, strategy._to_json())
        with _monitoring:
            monitors = _monitors.setdefault(self._setup.attributes[0], OrderedDict())
            monitor = monitors[key] = monitors.pop(key) if key in monitors else RecallMonitor(target)
            if len(monitors) > _MOST_MONITORS:
                monitors.popitem(last=False)
            if not monitor.alarmed_by(recall):
                return
        message = (
            f"the strategy has gone stale: its recall is significantly under the target of {target:g} "
            f"({fmean(monitor.recent):.2f} in the last {len(monitor.recent)} audits); "
            "fit it again on recent history"
        )
        query.warn("stale", message)
        warnings.warn(message, StaleStrategyWarning, stacklevel=5)
