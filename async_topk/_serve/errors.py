"""Why a request gets no ranking, in words that are safe to send and to log."""

import math
import re

from async_topk._errors import BadIdError, ThrottledError
from async_topk._result import QueryError, Result

_UPSTREAM_STATUS = re.compile(r"\bHTTP \d{3}\b")


class RequestError(Exception):
    """This error ends a request with an HTTP status. `retry_after` is in seconds."""

    def __init__(self, status: int, message: str, *, retry_after: float = 1) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = max(1, math.ceil(retry_after))


def invalid(message: str) -> RequestError:
    """The error for valid JSON that is not a usable request."""
    return RequestError(422, message)


def upstream_failure(error: QueryError) -> RequestError:
    """Names the kind of fault and the upstream's status, and takes nothing else from the message."""
    cause = error.__cause__ or error
    fault = type(cause).__name__
    if status := _UPSTREAM_STATUS.search(str(cause)):
        fault += f", {status[0]}"
    if isinstance(cause, ThrottledError):
        return RequestError(503, f"the reranker is overloaded ({fault})", retry_after=cause.retry_after or 1)
    if isinstance(cause, BadIdError) and error.result.bill.cells:
        # It scored other documents, so the fault lies in these. A 5xx would have clients pay for a retry.
        return invalid(f"the reranker refused {failed_count(error.result)} of the documents ({fault})")
    return RequestError(502, f"the reranker failed ({fault})")


def failed_count(result: Result) -> int:
    return len({id_ for ids in result.failed.values() for id_ in ids})
