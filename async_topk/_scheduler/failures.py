"""The lasting faults of one query."""

from collections import Counter

from async_topk._errors import BadIdError, BatchTooLargeError, SourceError
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._source import PartialReply
from async_topk._types import Id

# An endpoint that rejects every id looks like many bad ids, each costly to narrow down.
_BAD_IDS_PER_FAILURE = 4
_MOST_STRIKES = 3 * _BAD_IDS_PER_FAILURE


class Failures:
    """Keeps each endpoint's first lasting fault, and stops paying one that fails batch after batch."""

    def __init__(self) -> None:
        self.first: dict[Endpoint, SourceError] = {}
        self._messages: list[str] = []
        self._strikes: Counter[Endpoint] = Counter()
        self._answering: set[Endpoint] = set()

    def __bool__(self) -> bool:
        return bool(self.first)

    def __str__(self) -> str:
        return "; ".join(self._messages)

    def add(self, endpoint: Endpoint, ids: list[Id], fault: SourceError, whole_request: bool) -> str | None:
        """Returns a message if this is the endpoint's first fault."""
        about_ids = isinstance(fault, BadIdError | BatchTooLargeError | PartialReply)
        # Where the service answers for other ids, a fault for one alone is that id's.
        strikes = 1 if about_ids or (len(ids) == 1 and endpoint in self._answering) else _BAD_IDS_PER_FAILURE
        self._strikes[endpoint] += _MOST_STRIKES if whole_request else strikes
        if endpoint in self.first:
            return None
        self.first[endpoint] = fault
        which = f"id {ids[0]!r}" if len(ids) == 1 else f"a batch of {len(ids)} ids"
        self._messages.append(f"attribute {endpoint.name!r} failed for {which}: {fault}")
        return self._messages[-1]

    def answered(self, endpoint: Endpoint) -> None:
        self._strikes.pop(endpoint, None)
        self._answering.add(endpoint)

    def has_answered(self, endpoint: Endpoint) -> bool:
        return endpoint in self._answering

    def gave_up_on(self, endpoint: Endpoint) -> bool:
        return self._strikes.get(endpoint, 0) >= _MOST_STRIKES
