"""A source for rerank APIs."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack

from async_topk._checks import suggestion
from async_topk._errors import (
    ArgumentError,
    BadIdError,
    BatchTooLargeError,
    ReplyError,
    SourceError,
    TransientError,
)
from async_topk._source import Attempt
from async_topk._types import Context, Id
from async_topk.sources._address import UrlTemplate, named_settings
from async_topk.sources._base import call_before_sending, flag, nonempty_text
from async_topk.sources._json import ABSENT, by_index, numbers
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import Text, Tree

Service = Literal["cohere", "jina", "voyage", "vllm", "tei", "infinity"]
Texts = Mapping[Any, str] | Callable[[list[Any]], Any] | str

_MOST_TEXTS = {"cohere": 1000, "jina": None, "voyage": 1000, "vllm": None, "tei": 32, "infinity": 2048}
_HOSTED = ("cohere", "voyage")
_LISTWISE_MODEL = re.compile(r"jina-reranker-v3", re.IGNORECASE)
_RESERVED = ("query", "documents", "texts", "model", "top_n", "top_k")
_TOO_MANY_TEXTS = re.compile(
    r"maximum allowed batch size|tokens per submitted batch|batch size limit|too many documents"
    r"|should have at most \d+ items",
    re.IGNORECASE,
)


class RerankSource(RemoteSource):
    """A reranker's score for each id's text against the query's text.

        RerankSource("http://tei:8080/rerank", service="tei", texts=text_by_id)

    url: the whole endpoint, path included.
    service: whose request shape and batch cap to use. "jina" suits other Cohere-like services.
    texts: `{id: text}`; or a function `ids -> texts`, blocking or async; or "{context.KEY}" where
        each query's context holds the mapping.
    query: a template for the query's text.
    extra: further entries of the request body, such as `{"truncate": True}`.
    texts_version: names this edition of the texts. An id does not say what its text is, so scores are
        cached only when this is given or the texts are part of the context.
    listwise: whether a text's score depends on the others in its request. Such scores are never
        cached. The default is true for the models known to be so.
    """

    def __init__(
        self,
        url: str,
        *,
        service: Service,
        texts: Texts,
        model: str | None = None,
        query: str = "{context.query}",
        extra: Mapping[str, Any] | None = None,
        texts_version: str | None = None,
        listwise: bool | None = None,
        **options: Unpack[HttpOptions],
    ) -> None:
        super().__init__(UrlTemplate(url), options)
        if nonempty_text("service", service) not in _MOST_TEXTS:
            raise ArgumentError(f"service cannot be {service!r}; {suggestion(service.lower(), _MOST_TEXTS)}")
        if model is None and service in _HOSTED:
            raise ArgumentError(f"{service} needs a model")
        self._service = service
        self._model = {} if model is None else {"model": nonempty_text("model", model)}
        self.max_batch = self.max_batch or _MOST_TEXTS[service]
        self._query = Text(nonempty_text("query", query), "query")
        self._extra = Tree(named_settings(extra, "extra"), "extra")
        for name in _RESERVED:
            if name in (extra or ()):
                raise ArgumentError(f"extra cannot set {name}: the source must get one score for each text")
        self._texts = _checked_texts(texts)

        in_context = texts if isinstance(texts, str) else None
        names = self._query.names | self._extra.names
        self._settle(names, service, model, query, extra, in_context, texts_version)
        if listwise is None:
            listwise = _LISTWISE_MODEL.search(model or "") is not None
        if flag("listwise", listwise) or (texts_version is None and in_context is None):
            self.cache_key = None

    async def _body(self, attempt: Attempt, ids: list[Id], context: Context) -> Any:
        query = self._query.sole_placeholder and self._query.sole_placeholder.value(ids, context)
        if not isinstance(query, str | None):
            raise SourceError(f"the query must be text, not {type(query).__name__}", may_be_charged=False)
        return {
            **self._model,
            "query": self._query.fill(ids, context),
            "texts" if self._service == "tei" else "documents": await self._look_up(attempt, ids, context),
            **self._extra.fill(ids, context),
        }

    async def _look_up(self, attempt: Attempt, ids: list[Id], context: Context) -> list[str]:
        found: Any = self._texts
        if isinstance(found, Tree):
            found = found.fill(ids, context)
            if not isinstance(found, Mapping):
                raise SourceError("the texts in the context must map ids to texts", may_be_charged=False)
        elif not isinstance(found, Mapping):
            found = await call_before_sending(attempt, "texts", found, ids)
        if isinstance(found, Mapping):
            # Mappings read from JSON or TOML have text keys.
            found = [found[id_] if id_ in found else found.get(str(id_)) for id_ in ids]
        if not isinstance(found, list | tuple) or len(found) != len(ids):
            message = "the texts function must return a mapping, or a list with one text for each id"
            raise SourceError(message, may_be_charged=False)
        for id_, text in zip(ids, found, strict=True):
            if not isinstance(text, str):
                raise BadIdError(f"there is no text for id {id_!r}", may_be_charged=False)
        return list(found)

    def _known_failure(self, status: int, said: str, message: str) -> SourceError | None:
        if status in (400, 422) and _TOO_MANY_TEXTS.search(said):
            return BatchTooLargeError(message)
        # TEI's model ran and failed.
        if status == 424:
            return TransientError(message)
        return None

    def _values(self, reply: Any, ids: list[Id]) -> Any:
        results = reply.get("results", reply.get("data")) if isinstance(reply, dict) else reply
        if not isinstance(results, list) or not all(isinstance(result, dict) for result in results):
            raise ReplyError("the reply is not a reranker's: it has no list of results")
        # Results come best first, so only the index says which text was scored.
        indexed = ((item.get("index"), item.get("relevance_score", item.get("score"))) for item in results)
        scores = by_index(indexed, len(ids))
        for id_, score in zip(ids, scores, strict=True):
            # Every text has a score, so a gap is a fault and not a missing value.
            if score is ABSENT or score is None or score != score:
                raise ReplyError(f"the reply has no score for id {id_!r}")
        return numbers(scores, ids, "the score")


def _checked_texts(texts: Texts) -> Tree | Texts:
    if isinstance(texts, str) and re.fullmatch(r"\{context\.[\w.-]+\}", texts):
        return Tree(texts, "texts")
    if not (isinstance(texts, Mapping) or callable(texts)):
        raise ArgumentError('texts must be a mapping from id to text, a function, or "{context.KEY}"')
    return texts
