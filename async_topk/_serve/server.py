"""The server's routes and its lifetime."""

import asyncio
import logging
import traceback
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict
from functools import partial
from typing import Any, Literal

from aiohttp import web
from yarl import URL

from async_topk._errors import ArgumentError, TopKError
from async_topk._reranker import Hits, Reranker
from async_topk._result import QueryError
from async_topk._serve.admission import Capacity, RequestLimits, check_address, check_caller
from async_topk._serve.body import parse_body, read_body
from async_topk._serve.errors import RequestError, invalid, upstream_failure
from async_topk._serve.options import Protocol, RerankRequest, protocol_of, read_request, wants_exact
from async_topk._serve.replies import RerankAnswer, error_reply, ranking_reply
from async_topk._serve.scores import Scale, ranking

_RERANK_PATHS = frozenset(
    f"{prefix}{version}/rerank" for prefix in ("", "/exact") for version in ("", "/v1", "/v2")
)
# Cutting the texts of a larger body could hold up other callers for more than a few milliseconds.
_BYTES_WORTH_A_THREAD = 2**19
# Load balancers commonly keep an idle connection for 60 seconds, and the server should not close it first.
_IDLE_SECONDS = 75.0
# Requests that outlast the grace period get this much longer, and are then cancelled.
_CLOSING_SECONDS = 2.0

logger = logging.getLogger("async_topk")
# aiohttp logs the bytes of a malformed request, which may be part of a passage.
_http_logger = logging.Logger("async_topk.http", level=logging.CRITICAL)
_PROTOCOL = web.RequestKey("protocol", Protocol)


class RerankServer:
    """The server answers rerank requests over HTTP. Its maker opens and closes the `reranker`.

    Args:
        reranker: What ranks the documents. Its k serves the requests that ask for every index.
        model: The name that replies give the model.
        key: The bearer token that callers must send, if any.
        limits: The limits on requests.
        scale: How scores are put between 0 and 1. By default it follows what the reranker knows of them.
        min_score: On the model's own scale, the least score that a winner may have.
        budget: The most that one request may cost.
        timeout: The most seconds that ranking one request may take.
        on_error: Whether an upstream's failure or the timeout gives an error, or the best ranking so far.
    """

    def __init__(
        self,
        reranker: Reranker,
        *,
        model: str = "async-topk",
        key: str | None = None,
        limits: RequestLimits | None = None,
        scale: Scale | None = None,
        min_score: float | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
    ) -> None:
        self._reranker = reranker
        self._model = model
        self._key = key
        self._limits = limits or RequestLimits()
        self._scale = scale or Scale(reranker._score_range)
        self._min_score = min_score
        self._budget = budget
        self._timeout = timeout
        self._on_error = on_error
        self._capacity = Capacity(self._limits)
        self._outcomes = Counter(answered=0, degraded=0, refused=0, failed=0, hung_up=0)
        self._stopping = False
        self._drained = asyncio.Event()

    @asynccontextmanager
    async def listening(self, host: str, port: int, *, grace: float = 60.0) -> AsyncIterator[str]:
        """Yields the server's URL. On leaving, the requests under way get `grace` seconds to finish."""
        check_address(host, self._key)
        server = web.Server(
            self._handle,
            # A caller that hangs up cancels its handler, and with that its query.
            handler_cancellation=True,
            auto_decompress=False,
            keepalive_timeout=_IDLE_SECONDS,
            access_log=None,
            logger=_http_logger,
        )
        runner = web.ServerRunner(server, shutdown_timeout=_CLOSING_SECONDS)
        await runner.setup()
        # A query's events hold the upstream's messages.
        logger.addFilter(_is_not_an_event)
        try:
            site = web.TCPSite(runner, host, port, backlog=max(self._limits.requests, 128))
            await site.start()
            try:
                yield str(URL.build(scheme="http", host=runner.addresses[0][0], port=runner.addresses[0][1]))
            finally:
                self._stopping = True
                await site.stop()
                # aiohttp's own shutdown stops reading, which would fail a request that is still arriving.
                if self._capacity.requests:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self._drained.wait(), grace)
        finally:
            await runner.cleanup()
            logger.removeFilter(_is_not_an_event)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        try:
            reply = await self._route(request)
        except RequestError as error:
            reply = self._refusal(request, error)
        except asyncio.CancelledError:
            self._outcomes["hung_up"] += 1
            raise
        except Exception as error:
            frames = "".join(traceback.format_tb(error.__traceback__))
            logger.error("a request failed with %s, at:\n%s", type(error).__name__, frames)
            reply = self._refusal(request, RequestError(500, "the server failed; see its log"))
        finally:
            if self._stopping and not self._capacity.requests:
                self._drained.set()
        return reply

    def _refusal(self, request: web.BaseRequest, error: RequestError) -> web.Response:
        self._outcomes["refused" if error.status < 500 else "failed"] += 1
        protocol = request.get(_PROTOCOL) or protocol_of(request.path, request.headers)
        return error_reply(protocol, error)

    async def _route(self, request: web.BaseRequest) -> web.Response:
        if self._stopping:
            raise RequestError(503, "the server is shutting down")
        path = request.path
        if path == "/health":
            _check_method(request, "GET", "HEAD")
            return web.json_response({"status": "ok"})
        check_caller(request.headers, self._key)
        if path in _RERANK_PATHS:
            _check_method(request, "POST")
            return await self._rerank(request)
        if path == "/status":
            _check_method(request, "GET")
            return web.json_response(await self._status())
        if path in ("/info", "/exact/info"):
            _check_method(request, "GET")
            return web.json_response(self._info())
        raise RequestError(404, "there is no such path; post to /v1/rerank, /v2/rerank or /rerank")

    async def _rerank(self, request: web.BaseRequest) -> web.Response:
        with self._capacity.place() as place:
            exact = wants_exact(request.path, request.headers)
            body = await read_body(request, self._limits, partial(self._capacity.grow, place))
            if len(body) > _BYTES_WORTH_A_THREAD:
                asked = await asyncio.to_thread(self._understand, request, body, exact)
            else:
                asked = self._understand(request, body, exact)
            answer = await self._answer(asked)
            self._outcomes["answered" if answer.result.stop_reason == "complete" else "degraded"] += 1
            reply = ranking_reply(request[_PROTOCOL], asked, answer, self._model)
            await self._send(request, reply)
            return reply

    async def _send(self, request: web.BaseRequest, reply: web.Response) -> None:
        """A reply may repeat every document, so its request keeps its place until the caller has taken it."""
        if self._stopping:
            reply.force_close()
        try:
            async with asyncio.timeout(self._limits.transfer_seconds):
                await reply.prepare(request)
                await reply.write_eof()
        except (TimeoutError, ConnectionError):
            if request.transport is not None:
                request.transport.abort()

    def _understand(self, request: web.BaseRequest, body: bytes, exact: bool) -> RerankRequest:
        options = parse_body(body, self._limits)
        protocol = request[_PROTOCOL] = protocol_of(request.path, request.headers, options)
        return read_request(options, protocol, self._limits, exact=exact)

    async def _answer(self, asked: RerankRequest) -> RerankAnswer:
        loop = asyncio.get_running_loop()
        started = loop.time()
        hits = await self._hits(asked)
        needs_others = asked.top_n is None or self._scale.is_assumed
        others = hits.others() if needs_others else []
        self._scale.notice([*hits, *others])
        if self._min_score is not None and len(hits) < (asked.top_n or self._reranker.k):
            to_win = self._min_score
        else:
            to_win = hits[-1].score
        listed = others if asked.top_n is None else []
        ranked = ranking(hits, listed, to_win, self._scale, raw=asked.raw_scores)
        return RerankAnswer(ranked, hits.result, loop.time() - started)

    async def _hits(self, asked: RerankRequest) -> Hits:
        try:
            hits = await self._reranker.arank(
                asked.query,
                asked.texts,
                k=asked.top_n,
                exact=asked.exact,
                min_score=self._min_score,
                budget=self._budget,
                timeout=self._timeout,
                on_error=self._on_error,
            )
        except ArgumentError as error:
            raise invalid(str(error)) from None
        except QueryError as error:
            failure = upstream_failure(error)
            logger.warning("%s; `async-topk check` shows more", failure)
            raise failure from None
        if hits.result.stop_reason == "timeout" and self._on_error == "raise":
            raise RequestError(504, f"the reranker did not finish within {self._timeout:g} seconds")
        return hits

    async def _status(self) -> dict[str, Any]:
        """The tuning's figures are those of every process that shares the folder, and the rest this one's."""
        tuning = {}
        # With a recall of 1 nothing is tuned, and the reranker has only a bill.
        with suppress(TopKError):
            tuning = (await asyncio.to_thread(self._reranker.status)).to_dict()
        return {
            **tuning,
            "k": self._reranker.k,
            "scores": str(self._scale),
            "requests": {"under_way": self._capacity.requests, **self._outcomes},
            "bill": asdict(self._reranker.bill),
        }

    def _info(self) -> dict[str, Any]:
        """TEI's clients read this before their first request."""
        return {
            "model_id": self._model,
            "model_type": {"reranker": {"id2label": {"0": "LABEL_0"}, "label2id": {"LABEL_0": 0}}},
            "max_client_batch_size": self._limits.documents,
            "max_concurrent_requests": self._limits.requests,
        }


def _is_not_an_event(record: logging.LogRecord) -> bool:
    return not hasattr(record, "event")


def _check_method(request: web.BaseRequest, *methods: str) -> None:
    if request.method not in methods:
        raise RequestError(405, f"this path takes {' or '.join(methods)}")
