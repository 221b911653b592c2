"""Turns the body of any of the protocols into one `RerankRequest`.

Cohere, Jina and vLLM share paths and differ only in their options, so each option is taken on every path.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from itertools import islice
from typing import Any

from async_topk._checks import excerpt
from async_topk._serve.admission import RequestLimits
from async_topk._serve.errors import RequestError, invalid

EXACT_HEADER = "X-TopK-Exact"

# Each option's JSON type. The server has one model, so `model` and `user` change nothing. The model deals
# with a long text in its own way, whatever `truncate` and `truncation` say.
_OPTIONS: dict[str, type] = {
    "query": str,
    "documents": list,
    "texts": list,
    "top_n": int,
    "exact": bool,
    "rank_fields": list,
    "max_tokens_per_doc": int,
    "max_doc_length": int,
    "return_documents": bool,
    "return_text": bool,
    "raw_scores": bool,
    "use_activation": bool,
    "model": str,
    "user": str,
    "request_id": str,
    "truncate": bool,
    "truncation": bool,
}
_TYPE_NAMES = {str: "a string", list: "a list", int: "a whole number", bool: "true or false"}
# These options are taken only with the value that describes what the server does anyway.
_FIXED_OPTIONS: dict[str, object] = {
    "max_chunks_per_doc": 1,
    "priority": 0,
    "return_embeddings": False,
    "truncate_prompt_tokens": -1,
    "truncation_direction": "right",
}
# The upstream's tokenizer is unknown, so a token is taken to be a word, a sign or a character of a script
# without spaces. Tokenizers split text at least that finely, so the cut keeps what theirs would keep.
_TOKEN = re.compile(r"[^\W\u0e00-\u0eff\u2e80-\u9fff]{1,24}|\S")


class Protocol(Enum):
    """A protocol gives a reply its shape. Jina's shape is also vLLM's."""

    COHERE_V1 = "1"
    COHERE_V2 = "2"
    JINA = "jina"
    TEI = "tei"


@dataclass(frozen=True, kw_only=True)
class RerankRequest:
    """A rerank request is what a caller asked for, in whichever protocol.

    Attributes:
        texts: What the model scores, for each document.
        documents: What the reply repeats for each document, or None if it is to repeat nothing.
        top_n: How many results to give, or None for every index.
        exact: Whether to read every document.
        raw_scores: Whether to leave the scores on the model's own scale.
    """

    query: str
    texts: list[str]
    documents: list[dict[str, Any]] | None
    top_n: int | None
    exact: bool
    raw_scores: bool


def protocol_of(path: str, headers: Mapping[str, str], body: Mapping[str, Any] | None = None) -> Protocol:
    """`body` is None until it has been read."""
    if path.endswith("/v2/rerank"):
        return Protocol.COHERE_V2
    if path.endswith("/v1/rerank"):
        # Cohere's clients for every language send this header.
        is_cohere = "cohere" in headers.get("X-Fern-SDK-Name", "")
        return Protocol.COHERE_V1 if is_cohere else Protocol.JINA
    if path.endswith("/rerank") and "documents" not in (body or {}):
        return Protocol.TEI
    return Protocol.JINA


def wants_exact(path: str, headers: Mapping[str, str]) -> bool:
    stated = headers.get(EXACT_HEADER, "false").lower()
    if stated not in ("true", "false"):
        raise RequestError(400, f"the header {EXACT_HEADER} must be true or false")
    return stated == "true" or path.startswith("/exact/")


def read_request(
    body: Mapping[str, Any], protocol: Protocol, limits: RequestLimits, *, exact: bool
) -> RerankRequest:
    options = {name: value for name, value in body.items() if value is not None}
    for name, value in options.items():
        _check_option(name, value)
    query = _query(options, limits)
    documents = _documents(options, protocol, limits)
    fields = _rank_fields(options, limits)
    texts = [_text_of(document, fields, index) for index, document in enumerate(documents)]
    for name in ("max_tokens_per_doc", "max_doc_length"):
        if name in options:
            most_tokens = _positive(options, name)
            texts = [_cut(text, most_tokens) for text in texts]
    # Jina and vLLM repeat the documents unless they are told not to.
    repeats = options.get("return_documents", options.get("return_text", protocol is Protocol.JINA))
    return RerankRequest(
        query=query,
        texts=texts,
        documents=documents if repeats else None,
        top_n=_top_n(options, protocol, len(texts)),
        exact=exact or options.get("exact", False),
        raw_scores=options.get("raw_scores", False) or not options.get("use_activation", True),
    )


def _check_option(name: str, value: object) -> None:
    if name in _FIXED_OPTIONS:
        only = _FIXED_OPTIONS[name]
        if type(value) is not type(only) or str(value).lower() != str(only).lower():
            raise invalid(f"unsupported parameter: {name} can only be {json.dumps(only)} here")
    elif name not in _OPTIONS:
        raise invalid(f"unsupported parameter: {excerpt(name)}")
    elif type(value) is not _OPTIONS[name]:
        raise invalid(f"invalid parameter: {name} must be {_TYPE_NAMES[_OPTIONS[name]]}")


def _query(options: Mapping[str, Any], limits: RequestLimits) -> str:
    query: str = options.get("query", "")
    if len(query) > limits.query_characters:
        raise invalid(f"the query is too long: the limit is {limits.query_characters:,} characters")
    if not query.strip():
        raise invalid("the query is required, and must not be blank")
    return query


def _documents(options: Mapping[str, Any], protocol: Protocol, limits: RequestLimits) -> list[dict[str, Any]]:
    name, other = ("texts", "documents") if protocol is Protocol.TEI else ("documents", "texts")
    if other in options:
        raise invalid(f"unsupported parameter: {other}; this request takes {name} alone")
    given = options.get(name)
    if not given:
        raise RequestError(400, f"{name} is required, and must not be empty")
    if len(given) > limits.documents:
        raise RequestError(413, f"too many documents: {len(given):,}, and the limit is {limits.documents:,}")
    documents = []
    for index, document in enumerate(given):
        if isinstance(document, str):
            documents.append({"text": document})
        elif protocol is Protocol.TEI:
            raise invalid(f"texts[{index}] must be a string")
        elif isinstance(document, dict):
            documents.append(document)
        else:
            raise invalid(f"documents[{index}] must be a string, or an object with a text")
    return documents


def _rank_fields(options: Mapping[str, Any], limits: RequestLimits) -> list[str]:
    fields: list[str] = options.get("rank_fields") or ["text"]
    if len(fields) > limits.values_per_document:
        raise invalid(f"invalid parameter: rank_fields may name at most {limits.values_per_document} fields")
    if not all(isinstance(field, str) for field in fields) or len(set(fields)) < len(fields):
        raise invalid("invalid parameter: rank_fields must be a list of different strings")
    return fields


def _text_of(document: Mapping[str, Any], fields: list[str], index: int) -> str:
    values = []
    for field in fields:
        value = document.get(field)
        if isinstance(value, str):
            values.append(value)
        elif value is not None:
            raise invalid(f"the field {excerpt(field)} of documents[{index}] must be a string")
    if not values:
        raise invalid(f"documents[{index}] has no field {excerpt(fields[0])} to rank by")
    return "\n".join(values)


def _cut(text: str, most_tokens: int) -> str:
    if len(text) <= most_tokens:
        return text
    first_too_many = next(islice(_TOKEN.finditer(text), most_tokens, None), None)
    if first_too_many is None:
        return text
    return text[: first_too_many.start()].rstrip()


def _top_n(options: Mapping[str, Any], protocol: Protocol, count: int) -> int | None:
    # vLLM's default is 0, which stands for all. Cohere refuses it.
    means_all = options.get("top_n") == 0 and protocol is Protocol.JINA
    if "top_n" not in options or means_all or _positive(options, "top_n") >= count:
        return None
    return _positive(options, "top_n")


def _positive(options: Mapping[str, Any], name: str) -> int:
    value: int = options[name]
    if value < 1:
        raise invalid(f"invalid parameter: {name} must be at least 1")
    return value
