"""Runs a model in this process: one batch at a time, with batches formed by length."""

import asyncio
import inspect
import math
import os
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from async_topk._limits import Limits, RetryPolicy
from async_topk._reranker.loading import (
    identity_of,
    load_model,
    most_tokens,
    name_of,
    refuse_unusable,
    runs_on_torch,
)
from async_topk._reranker.text_source import TextSource, checked_scores
from async_topk.sources._templates import mended


class Sizes(NamedTuple):
    """These say how much work a device is given at once. Lengths are in characters, with the question's.

    Attributes:
        request: The most passages in one request. A timeout loses the request that is under way.
        batch: The most characters in one call of the model, with padding. It bounds the memory, and the
            time that a cancelled query goes on running.
        padding: The most padding in a batch. Beyond it, another call of the model costs less.
    """

    request: int
    batch: int
    padding: int


# With MiniLM, batches of 3,000 to 6,000 characters were the fastest for passages of 100 to 400 tokens. A call
# costs about as much as 300 characters do.
_CPU = Sizes(request=16, batch=4_500, padding=400)
# An accelerator gains from large batches. These need about the memory of 32 pairs of 512 tokens.
_ACCELERATOR = Sizes(request=256, batch=64_000, padding=16_000)
# This is usual for English. It tells from which length on a model cuts a pair short.
_CHARACTERS_PER_TOKEN = 4.5


class LocalModel(TextSource):
    """This source scores with a model, which is given by name or as an object with `predict(pairs)`.

    Attributes:
        limits: The limits for its attribute.
        retry: The policy for its attribute. A fault would only recur, and a slow model is not stuck.
    """

    retry = RetryPolicy(attempts=1, timeout=None)

    def __init__(self, scorer: Any) -> None:
        self._given = scorer
        self.model = load_model(scorer) if isinstance(scorer, str | os.PathLike) else scorer
        refuse_unusable(self.model)
        on_cpu = str(getattr(self.model, "device", None) or "cpu").startswith("cpu")
        self._sizes = _CPU if on_cpu else _ACCELERATOR
        self.limits = Limits(batch_size=self._sizes.request, concurrency=1)
        self._longest = _CHARACTERS_PER_TOKEN * (most_tokens(self.model) or math.inf)
        self._keywords = _parameters(self.model.predict)
        self._worker: ThreadPoolExecutor | None = None
        identity = identity_of(self.model)
        super().__init__(self.model, identity or name_of(self.model), cache_key=identity, local=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._given,)

    async def _score(self, query: str, texts: list[str]) -> list[Any]:
        distinct = sorted(dict.fromkeys(texts), key=len, reverse=True)
        lengths = [min(len(query) + len(text), self._longest) for text in distinct]
        scores: dict[str, Any] = {}
        self._worker = worker = _worker_of(self.model)
        # A cancelled query hands over no further batch, and the next query's batch waits for the running one.
        for batch in _batches(lengths, self._sizes):
            found = await asyncio.wrap_future(worker.submit(self._predict, query, distinct[batch]))
            scores.update(zip(distinct[batch], found, strict=True))
        return [scores[text] for text in texts]

    def _predict(self, query: str, texts: list[str]) -> list[Any]:
        settings = {"batch_size": len(texts), "show_progress_bar": False}
        accepted = {name: value for name, value in settings.items() if name in self._keywords}
        pairs = [(mended(query), mended(text)) for text in texts]
        with self._kernels():
            return checked_scores(self.model.predict(pairs, **accepted), len(texts))

    def _kernels(self) -> AbstractContextManager[Any]:
        if self._sizes is not _CPU or not runs_on_torch(self.model):
            return nullcontext()
        from async_topk._reranker.kernels import fastest_kernels

        return fastest_kernels(self.model)


def _batches(lengths: Sequence[float], sizes: Sizes) -> Iterator[slice]:
    """Splits pairs that come longest first. A model pads each pair of a batch to the length of the first."""
    first, padding = 0, 0.0
    for place in range(1, len(lengths)):
        padding += lengths[first] - lengths[place]
        if padding > sizes.padding or (place + 1 - first) * lengths[first] > sizes.batch:
            yield slice(first, place)
            first, padding = place, 0.0
    yield slice(first, len(lengths))


def _parameters(function: Any) -> set[str]:
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set()


# A worker lasts as long as a source holds it, and that source holds the model whose id is in the key.
_workers: weakref.WeakValueDictionary[tuple[int, int], ThreadPoolExecutor] = weakref.WeakValueDictionary()


def _worker_of(model: object) -> ThreadPoolExecutor:
    """The one thread that calls this model, for all its rerankers. A forked child gets a new one."""
    worker = ThreadPoolExecutor(1, thread_name_prefix="async-topk-model")
    return _workers.setdefault((os.getpid(), id(model)), worker)
