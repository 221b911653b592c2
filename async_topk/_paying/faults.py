"""The probes of one query that failed for good."""

from collections import Counter

from async_topk._errors import BadIdError, BatchTooLargeError, SourceError
from async_topk._paying.endpoint import Endpoint
from async_topk._types import Id

_FAILURES_BEFORE_GIVING_UP = 3
# An endpoint that rejects every id looks like many bad ids, each costly to narrow down.
_BAD_IDS_PER_FAILURE = 4


class Faults:
    """Keeps each endpoint's first fault, and stops paying one that fails batch after batch."""

    def __init__(self) -> None:
        self.first: dict[Endpoint, SourceError] = {}
        self._messages: list[str] = []
        self._strikes: Counter[Endpoint] = Counter()

    def __bool__(self) -> bool:
        return bool(self.first)

    def __str__(self) -> str:
        return "; ".join(self._messages)

    def add(self, endpoint: Endpoint, ids: list[Id], fault: SourceError) -> str | None:
        """Returns a message if this is the endpoint's first fault."""
        about_ids = isinstance(fault, BadIdError | BatchTooLargeError)
        self._strikes[endpoint] += 1 if about_ids else _BAD_IDS_PER_FAILURE
        if endpoint in self.first:
            return None
        self.first[endpoint] = fault
        which = f"id {ids[0]!r}" if len(ids) == 1 else f"a batch of {len(ids)} ids"
        self._messages.append(f"attribute {endpoint.name!r} failed for {which}: {fault}")
        return self._messages[-1]

    def answered(self, endpoint: Endpoint) -> None:
        self._strikes.pop(endpoint, None)

    def raise_if_given_up(self, endpoint: Endpoint) -> None:
        if self._strikes.get(endpoint, 0) >= _FAILURES_BEFORE_GIVING_UP * _BAD_IDS_PER_FAILURE:
            raise GivenUp


class GivenUp(Exception):
    """The query no longer calls this endpoint."""
