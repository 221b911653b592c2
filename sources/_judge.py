"""A source for a language model as a judge, through an OpenAI-compatible chat API."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, ReplyError, SourceError, TransientError
from async_topk._source import Attempt, strings_in
from async_topk._types import Context, Id
from async_topk.sources._address import UrlTemplate, named_settings
from async_topk.sources._base import flag, nonempty_text
from async_topk.sources._failures import Refusal
from async_topk.sources._grades import Grades
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import OF_ONE, Text, Tree, WithTexts

_RESERVED = ("model", "messages", "stream", "n", "max_tokens", "max_completion_tokens")
_ALTERNATIVES = 10
# For each option that some models refuse, the word by which they say so.
_REFUSED_AS = {"logprobs": "logprob", "temperature": "temperature", "max_tokens": "max_completion_tokens"}


class JudgeSource(RemoteSource):
    """A language model's grade for each candidate, with one request for each.

        JudgeSource(url, model="m", prompt="Does this answer {context.query}? {text} Say yes or no.")

    The score is the expected grade, or the chance of yes, under the log-probabilities of the answer. Where
    a model gives none, it is the grade that opens or ends the answer. An answer that cannot be read fails
    its candidate. If the model refuses `logprobs`, `temperature` or `max_tokens`, the request is sent again
    without it, or with `max_completion_tokens`, and so are later ones.

    Args:
        url: The API's base address, such as one that ends in `/v1`, or that of its `/chat/completions`.
        model: The model's name.
        prompt: A template for the user's message, with `{text}` or `{id}`, and any `{context.KEY}`. What
            fills it is never expanded again.
        system: A template for a system message.
        grades: The numbers that the model may answer with, or a mapping from answers to their scores. By
            default it may answer yes, no or any number.
        logprobs: Whether to ask for log-probabilities.
        max_tokens: The most output tokens, all of which are reserved. Raise it for a model that reasons.
        extra: Further entries of the request body, such as `{"seed": 1}`.
        options: Those of `HttpOptions`.
    """

    # A chat template adds roles, and sometimes a system message of its own.
    extra_tokens = 96

    def __init__(
        self,
        url: str,
        *,
        model: str,
        prompt: str,
        system: str | None = None,
        grades: Sequence[float] | Mapping[str, float] | None = None,
        logprobs: bool = True,
        max_tokens: int = 16,
        extra: Mapping[str, Any] | None = None,
        **options: Unpack[HttpOptions],
    ) -> None:
        super().__init__(UrlTemplate(url, route="/chat/completions"), options)
        self._model = nonempty_text("model", model)
        self._messages = {"user": Text(nonempty_text("prompt", prompt), "prompt")}
        if system is not None:
            self._messages = {"system": Text(nonempty_text("system", system), "system")} | self._messages
        self._grades = Grades(grades)
        self._refused = set() if flag("logprobs", logprobs) else {"logprobs"}
        self.max_output_tokens = whole_number("max_tokens", max_tokens)
        self._extra = Tree(named_settings(extra, "extra"), "extra")
        for name in _RESERVED:
            if name in (extra or ()):
                raise ArgumentError(f"extra cannot set {name}, which the source needs for one priced answer")
        names = {name for message in self._messages.values() for name in message.names}
        if not names & OF_ONE.keys():
            raise ArgumentError("the prompt names no candidate: put {text} or {id} in it")
        scale = None if grades is None else self._grades.values
        self._settle(names | self._extra.names, model, prompt, system, scale, logprobs, max_tokens, extra)

    def prompt_for(self, id_: Id, text: str | None, context: Context) -> str:
        context = context if text is None else WithTexts(context, [id_], [text])
        filled = [message.fill([id_], context) for message in self._messages.values()]
        return " ".join([*filled, *strings_in(self._extra.fill([id_], context))])

    async def _body(self, attempt: Attempt, ids: list[Id], context: Context) -> Any:
        messages = [
            {"role": role, "content": each.fill(ids, context)} for role, each in self._messages.items()
        ]
        cap = "max_completion_tokens" if "max_tokens" in self._refused else "max_tokens"
        body: dict[str, Any] = {"model": self._model, "messages": messages, cap: self.max_output_tokens}
        if "temperature" not in self._refused:
            body["temperature"] = 0
        body |= {"logprobs": True, "top_logprobs": _ALTERNATIVES, **self._extra.fill(ids, context)}
        if "logprobs" in self._refused:
            del body["logprobs"], body["top_logprobs"]
        return body

    def _known_failure(self, refusal: Refusal, ids: list[Id], sent: Any) -> SourceError | None:
        for option, word in _REFUSED_AS.items() if refusal.status in (400, 403, 422) else ():
            if word in refusal.words.lower() and option in sent:
                if option == "temperature" and sent[option]:
                    return SourceError(refusal.message, may_be_charged=False)
                self._refused.add(option)
                return TransientError(refusal.message, may_be_charged=False)
        return None

    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        try:
            choice = reply["choices"][0]
            answer, cut_off = choice["message"].get("content") or "", choice.get("finish_reason") == "length"
            tokens = (choice.get("logprobs") or {}).get("content") or ()
            score = self._grades.score(answer, tokens, cut_off=cut_off)
        except (AttributeError, LookupError, TypeError):
            raise ReplyError("the reply is not a chat completion") from None
        if score is None or score != score:
            advice = "; it was cut off, so ask for the grade alone, or raise max_tokens" * cut_off
            raise ReplyError(f"the answer for id {ids[0]!r} is no grade{advice}: {answer[:100]!r}")
        return [score]
