"""The source behind a scorer that reads nothing but the question and the texts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from async_topk._errors import ReplyError
from async_topk._source import report_usage
from async_topk._traits import Traits
from async_topk._types import Context, Id


class TextSource(ABC):
    """A text source charges for each passage its length in characters.

    `name` tells the scorer's history from another's in a tuning folder. Without a `cache_key`, a cache goes
    by which function or object the scorer is.
    """

    def __init__(
        self, scorer: object, name: str, *, cache_key: str | None = None, local: bool = False
    ) -> None:
        self.traits = Traits(
            texts="needed",
            uses_ids=False,
            cache_key=cache_key,
            history_key=name,
            local=local,
            prompt_for=_text_alone,
            extra_tokens=0,
            _origin=scorer,
        )

    async def __call__(self, ids: Sequence[Id], context: Context, texts: Sequence[str] = ()) -> list[Any]:
        scores = await self._score(context["query"], list(texts))
        report_usage(tokens=sum(map(len, texts)))
        return scores

    @abstractmethod
    async def _score(self, query: str, texts: list[str]) -> list[Any]: ...


def _text_alone(id_: Id, text: str | None, context: Context) -> str:
    return text or ""


def checked_scores(reply: Any, count: int) -> list[Any]:
    """One score for each text. Every text has a score, so a gap is a fault and not a missing value."""
    if hasattr(reply, "tolist"):
        reply = reply.tolist()
    if not isinstance(reply, list | tuple):
        raise ReplyError(f"the scorer must return a list of scores, not a {type(reply).__name__}")
    if len(reply) != count:
        raise ReplyError(f"the scorer returned {len(reply)} scores for {count} texts")
    return [_checked_score(score) for score in reply]


def _checked_score(score: Any) -> Any:
    if hasattr(score, "tolist"):
        score = score.tolist()
    if isinstance(score, list | tuple):
        # A model with one label often returns a column.
        if len(score) != 1:
            raise ReplyError(f"the scorer returned {len(score)} numbers for a text, and must return one")
        [score] = score
    if score is None or score != score:
        raise ReplyError(f"the scorer returned {score} for a text, which is no score")
    return score
