"""Bearer tokens: fixed, from the environment, or from a function."""

import os
import re
from collections.abc import Awaitable, Callable

from async_topk._errors import ArgumentError, SourceError, TransientError
from async_topk._source import Attempt
from async_topk.sources._address import fits_in_header
from async_topk.sources._base import Threads

Token = str | Callable[[], str] | Callable[[], Awaitable[str]]

_REMEMBERED_REFUSALS = 4096


class Bearer:
    """The place that a source gets its bearer token from, anew for each request."""

    def __init__(self, token: Token | None, variable: str | None) -> None:
        if token is not None and variable is not None:
            raise ArgumentError("give token or token_env, not both")
        if variable is not None and not re.fullmatch(r"[A-Za-z_]\w*", str(variable)):
            raise ArgumentError("token_env must be the name of an environment variable, not its value")
        if token is not None and not callable(token) and not _header_for(token):
            raise ArgumentError("token must be one line of text, or a function that returns one")
        self._token = token
        self._variable = variable

    async def header(self, attempt: Attempt) -> str:
        if self._variable is not None:
            header = _header_for(os.environ.get(self._variable))
            # A key given here by mistake would pass for a name, but not for an upper-case one.
            name = self._variable if self._variable.isupper() else "that token_env names"
            problem = f"the environment variable {name} is not set to a token"
        else:
            header = _header_for(await _call(self._token, attempt) if callable(self._token) else self._token)
            problem = "the token function must return one line of text"
        if header is None:
            raise SourceError(problem, may_be_charged=False)
        return header

    def earns_retry(self, attempt: Attempt) -> bool:
        """After a 401: true once for each batch, if a function can supply a fresher token."""
        if not callable(self._token) or not attempt.idempotency_key:
            return False
        refused: dict[str, bool] = attempt.resources.get(Bearer, dict, _forget)
        if attempt.idempotency_key in refused:
            return False
        refused[attempt.idempotency_key] = True
        if len(refused) > _REMEMBERED_REFUSALS:
            del refused[next(iter(refused))]
        return True


def _header_for(token: object) -> str | None:
    text = token.strip() if isinstance(token, str) else ""
    return f"Bearer {text}" if text and fits_in_header(text) else None


async def _call(function: Callable[[], object], attempt: Attempt) -> object:
    try:
        return await Threads.of(attempt).call(function)
    except SourceError as error:
        error.may_be_charged = False
        raise
    except Exception as error:
        kind = type(error).__name__
    # The original is left out of the chain: errors of identity providers tend to quote client secrets.
    raise TransientError(f"the token function raised {kind}", may_be_charged=False)


async def _forget(refused: dict[str, bool]) -> None:
    refused.clear()
