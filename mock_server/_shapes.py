"""The shapes that an endpoint speaks: its own, a reranker's and a chat API's."""

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from async_topk._types import Floats, Id

_LABEL = re.compile(r'passage (\[(?:"(?:[^"\\]|\\.)*"|[^\]"])*\])')
_FILLER = "Its words are filler, and the table holds its values. "


class Asked(NamedTuple):
    """What a request asks for, and the tokens that it is charged."""

    ids: list[Id]
    query: Any
    tokens: int = 0
    output_tokens: int = 0


class Shape(NamedTuple):
    """One way to read a request and write its reply.

    `read` raises ValueError with the reason to give. `write` takes a column of values for each field.
    """

    read: Callable[[dict[str, Any]], Asked]
    write: Callable[[Floats | dict[str, Floats], Asked], bytes]


def text_for(query: object, id_: Id, row: int) -> str:
    """A text that says whose it is, so that a request with texts alone can be answered from the table."""
    label = json.dumps([None if query is None else str(query), id_])
    return f"This is passage {label}. " + _FILLER * (1 + row * 7 % 10)


def tokens_in(texts: Any) -> int:
    """One token for every four bytes of UTF-8, rounded up for each text."""
    if not isinstance(texts, list) or not set(map(type, texts)) <= {str}:
        raise ValueError("the texts must be a list of strings")
    return sum(-(-len(text.encode(errors="replace")) // 4) for text in texts)


def _read_own(request: dict[str, Any]) -> Asked:
    ids, context = request.get("ids"), request.get("context")
    if not isinstance(ids, list) or not set(map(type, ids)) <= {str, int}:
        raise ValueError('"ids" must be a list of strings and integers')
    if not isinstance(context, dict | None):
        raise ValueError('"context" must be an object')
    return Asked(ids, context.get("query") if context else None, tokens_in(request.get("texts", [])))


def _write_own(values: Floats | dict[str, Floats], asked: Asked) -> bytes:
    if isinstance(values, dict):
        body = (
            "{" + ",".join(f"{json.dumps(name)}:{_listed(column)}" for name, column in values.items()) + "}"
        )
    else:
        body = _listed(values)
    usage = f',"usage":{{"total_tokens":{asked.tokens}}}' if asked.tokens else ""
    return f'{{"values":{body}{usage}}}'.encode()


def _listed(values: Floats) -> str:
    return repr(values.tolist()).replace("nan", "null")


def _labelled(texts: list[str]) -> tuple[list[Id], Any]:
    with suppress(IndexError, TypeError, ValueError):
        queries, ids = zip(*(json.loads(_LABEL.findall(text)[0]) for text in texts), strict=True)
        if len(set(queries)) == 1 and set(map(type, ids)) <= {str, int}:
            return list(ids), queries[0]
    raise ValueError("this server scores only the texts that its `texts` method gives for one query")


def _read_rerank(request: dict[str, Any]) -> Asked:
    texts = request.get("documents", [])
    tokens = tokens_in(texts) + len(texts) * tokens_in([request.get("query")])
    return Asked(*_labelled(texts), tokens)


def _write_rerank(values: Any, asked: Asked) -> bytes:
    scores = [None if score != score else score for score in values.tolist()]
    results = [{"index": row, "relevance_score": scores[row]} for row in (-values).argsort().tolist()]
    return json.dumps({"results": results, "usage": {"total_tokens": asked.tokens}}).encode()


def _read_chat(request: dict[str, Any]) -> Asked:
    try:
        texts = [message["content"] for message in request["messages"]]
    except (KeyError, TypeError):
        raise ValueError('"messages" must be a list of objects with "content"') from None
    tokens = tokens_in(texts)
    return Asked(*_labelled([" ".join(texts)]), tokens, 1)


def _write_chat(values: Any, asked: Asked) -> bytes:
    """The value is the chance of yes. Without exactly one, the judge declines."""
    answer, logprobs = "I cannot say.", None
    if len(values) == 1 and not math.isnan(values[0]):
        yes = min(max(float(values[0]), 0), 1)
        chances = sorted([("yes", yes), ("no", 1 - yes)], key=lambda pair: -pair[1])
        top = [
            {"token": word, "logprob": math.log(p) if p else -9999.0, "bytes": None} for word, p in chances
        ]
        answer, logprobs = chances[0][0], {"content": [top[0] | {"top_logprobs": top}]}
    message = {"role": "assistant", "content": answer}
    reply: dict[str, Any] = {"id": "mock", "object": "chat.completion", "created": 0, "model": "mock"}
    reply["choices"] = [{"index": 0, "message": message, "logprobs": logprobs, "finish_reason": "stop"}]
    reply["usage"] = {"prompt_tokens": asked.tokens, "completion_tokens": 1, "total_tokens": asked.tokens + 1}
    return json.dumps(reply).encode()


OWN_SHAPE = Shape(_read_own, _write_own)
# By what follows an attribute's name in the path.
OTHER_SHAPES = {
    "/rerank": Shape(_read_rerank, _write_rerank),
    "/chat/completions": Shape(_read_chat, _write_chat),
}
