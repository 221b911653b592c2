"""Writes rankings and errors in each protocol's shape.

Cohere, Jina and vLLM share paths, and their clients pass over fields that they do not know. So one reply
has the fields of all three.
"""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from aiohttp import web

from async_topk._result import Result
from async_topk._serve.errors import RequestError, failed_count
from async_topk._serve.options import EXACT_HEADER, Protocol, RerankRequest
from async_topk._serve.scores import Ranked

# Cohere counts one search unit for each hundred documents.
_DOCUMENTS_PER_UNIT = 100
_TEI_ERROR_TYPES = {500: "Backend", 502: "Backend", 503: "Overloaded", 504: "Backend"}
# TEI reports a fault of its model as 424. The others report an unusable option as 400.
_TEI_STATUSES = {502: 424}
_OTHER_STATUSES = {422: 400}
_STOPS = {
    "budget": "the server's budget for a request ran out",
    "timeout": "the server's time for a request ran out",
    "source_error": "the reranker failed",
}


@dataclass(frozen=True)
class RerankAnswer:
    """An answer is a request's ranking, with the `Result` that holds its bill."""

    ranking: Sequence[Ranked]
    result: Result
    seconds: float


def ranking_reply(protocol: Protocol, asked: RerankRequest, answer: RerankAnswer, model: str) -> web.Response:
    result = answer.result
    headers = {
        EXACT_HEADER: str(result.exact).lower(),
        "X-TopK-Stop-Reason": result.stop_reason,
        "X-TopK-Cost": f"{result.cost:.12g}",
    }
    if protocol is not Protocol.TEI:
        return web.json_response(_shared_body(protocol, asked, answer, model), headers=headers)
    headers["X-Compute-Tokens"] = str(result.bill.tokens)
    headers["X-Compute-Time"] = headers["X-Total-Time"] = str(round(answer.seconds * 1000))
    return web.json_response([_tei_result(ranked, asked) for ranked in answer.ranking], headers=headers)


def error_reply(protocol: Protocol, error: RequestError) -> web.Response:
    message = str(error)
    body: dict[str, Any]
    if protocol is Protocol.TEI:
        status = _TEI_STATUSES.get(error.status, error.status)
        body = {"error": message, "error_type": _TEI_ERROR_TYPES.get(error.status, "Validation")}
    else:
        status = _OTHER_STATUSES.get(error.status, error.status)
        kind = HTTPStatus(status).phrase.replace(" ", "").removesuffix("Error") + "Error"
        # Cohere's clients read `message`, Jina's read `detail`, and vLLM's read `error`.
        body = {"id": str(uuid.uuid4()), "message": message, "detail": message}
        body["error"] = {"message": message, "type": kind, "param": None, "code": status}
    reply = web.json_response(body, status=status)
    if status == 401:
        reply.headers["WWW-Authenticate"] = "Bearer"
    if status == 503:
        reply.headers["Retry-After"] = str(error.retry_after)
    return reply


def _tei_result(ranked: Ranked, asked: RerankRequest) -> dict[str, Any]:
    result = {"index": ranked.position, "score": ranked.score, "estimated": ranked.estimated}
    if asked.documents is not None:
        result["text"] = asked.documents[ranked.position]["text"]
    return result


def _shared_body(
    protocol: Protocol, asked: RerankRequest, answer: RerankAnswer, model: str
) -> dict[str, Any]:
    results = []
    for position, score, estimated in answer.ranking:
        result: dict[str, Any] = {"index": position, "relevance_score": score, "estimated": estimated}
        if asked.documents is not None:
            result["document"] = asked.documents[position]
        results.append(result)
    bill = answer.result.bill
    tokens = {"input_tokens": bill.tokens, "output_tokens": bill.output_tokens}
    return {
        "id": str(uuid.uuid4()),
        "object": "list",
        "model": model,
        "results": results,
        "usage": {"prompt_tokens": bill.tokens, "total_tokens": bill.tokens + bill.output_tokens},
        "meta": {
            "api_version": {"version": "2" if protocol is Protocol.COHERE_V2 else "1"},
            "billed_units": {"search_units": math.ceil(bill.cells / _DOCUMENTS_PER_UNIT), **tokens},
            "tokens": tokens,
            "warnings": _warnings(answer.result),
        },
    }


def _warnings(result: Result) -> list[str]:
    """These stand in for the result's own warnings, which may quote the upstream."""
    warnings = []
    if result.stop_reason in _STOPS:
        warnings.append(f"{_STOPS[result.stop_reason]}, so this is the best ranking so far")
    if failed := failed_count(result):
        warnings.append(f"{failed} of the documents could not be scored")
    if not (result.exact or result.calibrated):
        warnings.append("the server does not promise its recall for this request; see /status")
    return warnings
