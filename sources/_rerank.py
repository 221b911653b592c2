"""A source for rerank APIs."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack

from async_topk._checks import suggestion
from async_topk._errors import (
    ArgumentError,
    BadIdError,
    ReplyError,
    SourceError,
)
from async_topk._secrets import fingerprint
from async_topk._source import Attempt, strings_in
from async_topk._types import Context, Id
from async_topk.sources._address import UrlTemplate, named_settings
from async_topk.sources._base import call_before_sending, flag, nonempty_text
from async_topk.sources._json import ABSENT, Unreadable, by_index, numbers
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import Inputs, Text, Tree, mended

Service = Literal["cohere", "jina", "voyage", "vllm", "tei", "infinity", "nvidia"]
Texts = Mapping[Any, str] | Callable[[list[Any]], Any] | str

_MOST_TEXTS = {
    "cohere": 1000,
    "jina": None,
    "voyage": 1000,
    "vllm": None,
    "tei": 32,
    "infinity": 2048,
    "nvidia": 512,
}
_NEED_A_MODEL = ("cohere", "voyage", "nvidia")
# Many services copy these two shapes, and some of those return nothing or only a few results without it.
_NEED_TOP_N = ("cohere", "jina")
_LISTWISE_MODEL = re.compile(r"jina-reranker-v3", re.IGNORECASE)
_RESERVED = ("query", "documents", "texts", "passages", "model", "top_n", "top_k")
# A Cohere search unit covers 100 chunks, and a text with its query is cut into chunks of 500 tokens.
_CHUNKS_PER_UNIT, _TOKENS_PER_CHUNK = 100, 500


class RerankSource(RemoteSource):
    """A reranker's score for each id's text against the query's text.

        RerankSource("http://tei:8080/rerank", service="tei")

    Scores are matched by `index`. An id without a text or a score is an error, not a missing value.

    Args:
        url: The whole endpoint, path included.
        service: Whose request shape and batch cap to use: `cohere` and `voyage` (1,000 texts), `infinity`
            (2,048), `nvidia` (512), `tei` (32), `vllm`, or `jina`, which suits other Cohere-like services.
        texts: Texts of the source's own, in place of each query's `texts=`: `{id: text}`, a blocking or async
            function `ids -> texts`, or `"{context.KEY}"` where the context holds the mapping.
        model: The model's name, for services that need one.
        query: A template for the query's text.
        extra: Further entries of the request body, such as `{"truncate": True}`.
        texts_version: Names this edition of the source's own texts. An id does not say what its text is, so
            without it their scores are cached only if the texts are part of the context.
        listwise: Whether a text's score depends on the others in its request. Such scores are never cached,
            and those of different requests are not comparable. The default is true for `jina-reranker-v3`.
        options: Those of `HttpOptions`.
    """

    listwise = False
    # Asked this way, `async-topk serve` reads every text, and so gives no estimates.
    _own_headers = (("x-topk-exact", "true"),)

    def __init__(
        self,
        url: str,
        *,
        service: Service,
        texts: Texts | None = None,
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
        if model is None and service in _NEED_A_MODEL:
            raise ArgumentError(f"{service} needs a model")
        self._service = service
        self._model = {} if model is None else {"model": nonempty_text("model", model)}
        self.max_batch = self.max_batch or _MOST_TEXTS[service]
        self._query = Text(nonempty_text("query", query), "query")
        self._extra = Tree(named_settings(extra, "extra"), "extra")
        if reserved := [name for name in _RESERVED if name in (extra or ())]:
            raise ArgumentError(f"extra cannot set {reserved[0]}: the source needs one score for each text")
        self._texts = None if texts is None else _checked_texts(texts)

        in_context = texts if isinstance(texts, str) else None
        names = self._query.names | self._extra.names | {"texts" if texts is None else "ids"}
        self._settle(names, service, model, query, extra, in_context, texts_version)
        self._values_key = fingerprint("RerankSource", self._url.identity[1:], model, query, extra)
        if listwise is None:
            listwise = _LISTWISE_MODEL.search(model or "") is not None
        if flag("listwise", listwise) or (texts is not None and texts_version is None and in_context is None):
            self.cache_key = None
        self.listwise = listwise and self.max_batch != 1

    @property
    def most_units(self) -> Callable[[list[int]], int] | None:
        return _search_units if self._service == "cohere" else None

    def prompt_for(self, id_: Id, text: str | None, context: Context) -> str:
        if callable(self._texts) and not isinstance(self._texts, Mapping):
            raise ArgumentError(
                "tokens cannot be counted before a texts function is called; give each query texts="
            )
        inputs = Inputs.of_one(id_, text, context)
        texts = self._checked(self._at_hand(inputs), [id_])
        return " ".join([self._query.fill(inputs), *texts, *strings_in(self._extra.fill(inputs))])

    async def _body(self, attempt: Attempt, inputs: Inputs) -> Any:
        ids = inputs.ids
        query = self._query.sole_placeholder and self._query.sole_placeholder.value(inputs)
        if not isinstance(query, str | None):
            raise SourceError(f"the query must be text, not {type(query).__name__}", may_be_charged=False)
        if callable(self._texts) and not isinstance(self._texts, Mapping):
            texts = self._checked(await call_before_sending(attempt, "texts", self._texts, ids), ids)
        else:
            texts = self._checked(self._at_hand(inputs), ids)
        query = self._query.fill(inputs)
        body: dict[str, Any] = {"query": query, "texts" if self._service == "tei" else "documents": texts}
        if self._service == "nvidia":
            body = {"query": {"text": query}, "passages": [{"text": text} for text in texts]}
        if self._service in _NEED_TOP_N:
            body["top_n"] = len(texts)
        return {**self._model, **body, **self._extra.fill(inputs)}

    def _at_hand(self, inputs: Inputs) -> Any:
        if not isinstance(self._texts, Tree):
            return inputs.needed_texts() if self._texts is None else self._texts
        if not isinstance(found := self._texts.fill(inputs), Mapping):
            raise SourceError("the texts in the context must map ids to texts", may_be_charged=False)
        return found

    def _checked(self, found: Any, ids: list[Id]) -> list[str]:
        if isinstance(found, Mapping):
            # Mappings read from JSON or TOML have text keys.
            found = [found[id_] if id_ in found else found.get(str(id_)) for id_ in ids]
        if not isinstance(found, list | tuple) or len(found) != len(ids):
            message = "the texts function must return a mapping, or a list with one text for each id"
            raise SourceError(message, may_be_charged=False)
        for id_, text in zip(ids, found, strict=True):
            if not isinstance(text, str):
                raise BadIdError(f"there is no text for id {id_!r}", may_be_charged=False)
        return list(map(mended, found))

    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        results = _first_of(reply, "results", "data", "rankings") if isinstance(reply, dict) else reply
        if not isinstance(results, list) or not all(isinstance(result, dict) for result in results):
            raise ReplyError("the reply is not a reranker's: it has no list of results")
        # Results come best first, so only the index says which text was scored.
        items = by_index(((item.get("index"), item) for item in results), len(ids))
        return numbers([_score_in(item, id_) for item, id_ in zip(items, ids, strict=True)], ids, "the score")


def _score_in(item: Any, id_: Id) -> Any:
    score = None if item is ABSENT else _first_of(item, "relevance_score", "score", "logit")
    # Every text has a score, so a gap is a fault and not a missing value.
    if score is None or score != score:
        return Unreadable(f"the reply has no score for id {id_!r}")
    if item.get("estimated") is True:
        return Unreadable(f"the reply has only an estimate for id {id_!r}")
    return score


def _first_of(entries: dict[str, Any], *keys: str) -> Any:
    return next((entries[key] for key in keys if key in entries), None)


def _search_units(tokens: list[int]) -> int:
    return math.ceil(sum(math.ceil(each / _TOKENS_PER_CHUNK) for each in tokens) / _CHUNKS_PER_UNIT)


def _checked_texts(texts: Texts) -> Tree | Texts:
    if isinstance(texts, str) and re.fullmatch(r"\{context\.[\w.-]+\}", texts):
        return Tree(texts, "texts")
    if not (isinstance(texts, Mapping) or callable(texts)):
        raise ArgumentError('texts must be a mapping from id to text, a function, or "{context.KEY}"')
    return texts
