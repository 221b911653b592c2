"""The lasting faults of one query."""

from collections import Counter

from async_topk._errors import BadIdError, BatchTooLargeError, ReplyError, SourceError
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._source import PartialReply
from async_topk._types import Id

# A query stops calling an endpoint after this many strikes with no answer between them. That is three failed
# batches, twelve bad ids or 48 bad texts, since a service that rejects every id looks like many bad ones.
_MOST_STRIKES = 48
_STRIKES_FOR_BATCH, _STRIKES_FOR_ID, _STRIKES_FOR_TEXT = 16, 4, 1


class Failures:
    """A query's record of each endpoint's first lasting fault, and of those not worth paying again."""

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
        self._strikes[endpoint] += _MOST_STRIKES if whole_request else self._weigh(endpoint, ids, fault)
        if endpoint in self.first:
            return None
        self.first[endpoint] = fault
        which = f"id {ids[0]!r}" if len(ids) == 1 else f"a batch of {len(ids)} ids"
        self._messages.append(f"attribute {endpoint.name!r} failed for {which}: {fault}")
        return self._messages[-1]

    def _weigh(self, endpoint: Endpoint, ids: list[Id], fault: SourceError) -> int:
        is_answering = endpoint in self._answering
        if fault._blames_text and is_answering:
            return 0
        if fault._blames_text and len(ids) == 1:
            return _STRIKES_FOR_TEXT
        if fault._blames_text or isinstance(fault, BadIdError | BatchTooLargeError | PartialReply):
            return _STRIKES_FOR_ID
        # A fault for one id is that id's if the service answers for others, or gave a proper reply for it.
        is_unreadable = isinstance(fault, ReplyError) and fault._may_be_one_id
        return _STRIKES_FOR_ID if len(ids) == 1 and (is_answering or is_unreadable) else _STRIKES_FOR_BATCH

    def answered(self, endpoint: Endpoint) -> None:
        self._strikes.pop(endpoint, None)
        self._answering.add(endpoint)

    def has_answered(self, endpoint: Endpoint) -> bool:
        return endpoint in self._answering

    def gave_up_on(self, endpoint: Endpoint) -> bool:
        return self._strikes.get(endpoint, 0) >= _MOST_STRIKES
