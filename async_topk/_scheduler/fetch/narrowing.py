"""Finds the ids that spoil a batch, so that the others still get their values."""

from typing import NamedTuple, Protocol

import numpy as np

from async_topk._errors import BatchTooLargeError, SourceError, TransientError
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.state import QueryState
from async_topk._types import Bools, Ints

# A transient fault that comes back this often is unlikely to be chance.
ATTEMPTS_BEFORE_NARROWING = 3
# If this many ids fail alone before any is answered, the fault is the whole request's.
SAMPLES = 2
# Bad texts often come several to a batch, so it takes more of them to show that.
_TEXT_SAMPLES = 4
# Halving finds one bad id in two requests a level, so this is enough for two in a batch.
_REQUESTS_PER_LEVEL = 4


class Failure(NamedTuple):
    """Rows whose request failed for good, after `attempts` attempts."""

    rows: Ints
    fault: SourceError
    attempts: int


class Buyer(Protocol):
    """All that narrowing knows of the fetch whose batch failed."""

    query: QueryState
    column: int
    endpoint: Endpoint

    async def buy(self, rows: Ints) -> None:
        """Gets the rows as a batch of their own, which is narrowed in its turn if it fails."""

    async def ask(self, rows: Ints, most_attempts: int) -> Failure | None:
        """Sends one request, and hands its rows back to the query unless it failed."""

    async def settle(self, failure: Failure) -> None:
        """Fails the rows, unless smaller batches may get them."""

    def lend_slot(self) -> None: ...


def is_odd(text: str) -> bool:
    """Whether a text is blank or has a broken character. Some services take these, and some refuse them."""
    if not text or text.isspace() or "\0" in text:
        return True
    return not text.isascii() and text.encode(errors="replace").decode() != text


class Narrowing:
    """The search for the bad ids of one batch."""

    def __init__(self, buyer: Buyer, failure: Failure) -> None:
        self._buyer = buyer
        self._failure = failure
        self._texts = buyer.query.texts_of(buyer.endpoint, failure.rows) or []
        self._is_transient = isinstance(failure.fault, TransientError)
        self._requests_left = _REQUESTS_PER_LEVEL * (len(failure.rows) - 1).bit_length()

    async def run(self) -> None:
        rows, fault, _ = self._failure
        odd: Bools = np.array([is_odd(text) for text in self._texts], np.bool_)
        # A function that raises, or a reply that is too short, does not say that one text was the cause.
        may_be_a_text = fault.may_be_charged and not isinstance(fault, TransientError | BatchTooLargeError)
        if odd.any() and (fault._may_be_one_id or may_be_a_text):
            if not odd.all():
                await self._buyer.buy(rows[~odd])
            await self._buy_odd_texts(odd)
        elif not fault._may_be_one_id:
            await self._buyer.settle(self._failure)
        elif fault._blames_text and self._texts:
            # This brings the texts that are too long together, so that few requests find them all.
            await self._sample_and_halve(rows[np.argsort(list(map(len, self._texts)), kind="stable")])
        else:
            await self._sample_and_halve(rows)

    async def _buy_odd_texts(self, odd: Bools) -> None:
        """One request shows what the service does with all the candidates that have one text."""
        rows_by_text: dict[str, list[int]] = {}
        for place in np.flatnonzero(odd):
            rows_by_text.setdefault(self._texts[place], []).append(self._failure.rows[place])
        for listed in rows_by_text.values():
            rows = np.array(listed, np.intp)
            if failure := await self._try_part(rows[:1]):
                await self._buyer.settle(failure._replace(rows=rows))
            elif len(rows) > 1:
                await self._buyer.buy(rows[1:])

    async def _sample_and_halve(self, rows: Ints) -> None:
        """Single ids first show whether the fault is the whole request's, which halving would pay for."""
        buyer, fault = self._buyer, self._failure.fault
        # One fetch samples at a time, since its answer spares the others their samples.
        if (sampling := buyer.query.locks[buyer.endpoint]).locked():
            buyer.lend_slot()
        async with sampling:
            rows, failed = await self._sample(rows)
            if self._all_fail_alike(failed):
                rows = np.concatenate([rows, *(each.rows for each in failed)])
                is_lasting = not (self._is_transient or fault._blames_text) and len(rows) > SAMPLES
                buyer.query.fail(buyer.column, rows, fault, whole_request=is_lasting)
                return
        for failure in failed:
            await buyer.settle(failure)
        # A transient fault may have passed, and a sample that failed may have been the only bad id.
        if self._is_transient or failed or len(rows) <= 1:
            await self._halve(await self._try_part(rows))
        else:
            await self._halve(self._failure._replace(rows=rows))

    async def _sample(self, rows: Ints) -> tuple[Ints, list[Failure]]:
        """Sends single ids until one is answered. Returns the rows that are left, and the failures."""
        buyer, (_, fault, sent) = self._buyer, self._failure
        failed: list[Failure] = []
        most_attempts = max(buyer.endpoint.policy.attempts - sent - 1, 1)
        while len(rows) and len(failed) < (_TEXT_SAMPLES if fault._blames_text else SAMPLES):
            if not self._is_transient and buyer.query.failures.has_answered(buyer.endpoint):
                break
            # The shortest text is the likeliest to be sound. Odd ids tend to be first or last.
            place = 0 if fault._blames_text else len(rows) * (2 + len(failed)) // 5
            sample, rows = rows[place : place + 1], np.delete(rows, place)
            if (failure := await buyer.ask(sample, most_attempts)) is None:
                break
            failed.append(failure)
            most_attempts = 1
        return rows, failed

    def _all_fail_alike(self, failed: list[Failure]) -> bool:
        if self._failure.fault._blames_text:
            return len(failed) == _TEXT_SAMPLES
        return len(failed) == SAMPLES and (self._is_transient or str(failed[0].fault) == str(failed[1].fault))

    async def _halve(self, failure: Failure | None) -> None:
        if failure is None:
            return
        buyer, (rows, fault, _) = self._buyer, failure
        if len(rows) == 1 or not fault._may_be_one_id:
            await buyer.settle(failure)
        elif self._requests_left > 0 or fault._blames_text:
            first_half, second_half = np.split(rows, [len(rows) // 2])
            first = await self._try_part(first_half)
            # If the first half is sound, the second need not be paid for to see it fail.
            second: Failure | None = failure._replace(rows=second_half)
            if first or len(second_half) == 1:
                second = await self._try_part(second_half)
            await self._halve(first)
            await self._halve(second)
        elif not isinstance(fault, TransientError):
            await buyer.settle(failure)
        elif last := await buyer.ask(rows, buyer.endpoint.policy.attempts):
            await buyer.settle(last)

    async def _try_part(self, rows: Ints) -> Failure | None:
        if not len(rows):
            return None
        self._requests_left -= 1
        failure = await self._buyer.ask(rows, 1 if len(rows) > 1 else ATTEMPTS_BEFORE_NARROWING)
        if failure is None and not self._is_transient:
            # The search goes on for as long as it saves sound ids.
            self._requests_left += 2 * _REQUESTS_PER_LEVEL
        return failure
