"""A source for a language model as a judge, through an OpenAI-compatible chat API."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, BadIdError, OptionRefusedError, ReplyError, SourceError
from async_topk._secrets import fingerprint
from async_topk._source import Attempt, Usage, current_attempt, strings_in
from async_topk._types import Context, Id
from async_topk.sources._address import UrlTemplate, named_settings
from async_topk.sources._base import flag, nonempty_text
from async_topk.sources._chat_options import ALTERNATIVES, fewer_alternatives, refused_option
from async_topk.sources._completion import Completion
from async_topk.sources._error_bodies import error_within
from async_topk.sources._expected_grade import expected_grade, expected_in_place_of
from async_topk.sources._failures import Refusal, error_for_refusal
from async_topk.sources._grades import Grades
from async_topk.sources._json import Unreadable
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import OF_ONE, Inputs, Text, Tree
from async_topk.sources._verdict import verdict_in

_RESERVED = ("model", "messages", "stream", "n", "max_tokens", "max_completion_tokens")
_ONE_WORD = re.compile(r"\W*([^\W\d]+)\W*")
_LONGEST_QUOTE = 100


class JudgeSource(RemoteSource):
    """A language model's grade for each candidate, with one request for each.

        JudgeSource(url, model="m", prompt="Does this answer {context.query}? {text} Say yes or no.")

    The score is the expected grade, or the chance of yes, under the log-probabilities of the grade's own
    tokens. Where a model gives none, it is the grade itself. Reasoning is left out, and an answer that can be
    read in no way or in two fails its candidate. If the model refuses `logprobs`, `top_logprobs`,
    `temperature` or `max_tokens`, the request is sent again with what it takes, and so are later ones.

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
    _most_alternatives: int | None = None
    _logprobs_were_refused = False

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
        self._grades = Grades(grades, f"{system} {prompt}")
        self._refused = set() if flag("logprobs", logprobs) else {"logprobs"}
        self.max_output_tokens = whole_number("max_tokens", max_tokens)
        self._extra = Tree(named_settings(extra, "extra"), "extra")
        if reserved := [name for name in _RESERVED if name in (extra or ())]:
            raise ArgumentError(f"extra cannot set {reserved[0]}, which the source needs for one answer")
        names = {name for message in self._messages.values() for name in message.names}
        if not names & OF_ONE.keys():
            raise ArgumentError("the prompt names no candidate: put {text} or {id} in it")
        scale = None if grades is None else self._grades.values
        self._settle(names | self._extra.names, model, prompt, system, scale, logprobs, max_tokens, extra)
        if logprobs and (self._grades.may_span_tokens or self._grades.prompted_top == 1):
            # Earlier releases cached plain grades for these scales, which would outrank expected ones.
            self.cache_key = fingerprint("JudgeSource", self.cache_key, "expected over several tokens")

    def prompt_for(self, id_: Id, text: str | None, context: Context) -> str:
        inputs = Inputs.of_one(id_, text, context)
        filled = [message.fill(inputs) for message in self._messages.values()]
        return " ".join([*filled, *strings_in(self._extra.fill(inputs))])

    async def _body(self, attempt: Attempt, inputs: Inputs) -> Any:
        messages = [{"role": role, "content": each.fill(inputs)} for role, each in self._messages.items()]
        cap = "max_completion_tokens" if "max_tokens" in self._refused else "max_tokens"
        body: dict[str, Any] = {"model": self._model, "messages": messages, cap: self.max_output_tokens}
        body |= {"temperature": 0, "logprobs": True, "top_logprobs": ALTERNATIVES, **self._extra.fill(inputs)}
        if "temperature" in self._refused and not body["temperature"]:
            del body["temperature"]
        if self._most_alternatives is not None:
            body["top_logprobs"] = self._most_alternatives
        if "logprobs" in self._refused:
            del body["logprobs"]
        if not (body.get("logprobs") and body["top_logprobs"]):
            del body["top_logprobs"]
        return body

    def _known_failure(self, refusal: Refusal, ids: list[Id], sent: Any) -> SourceError | None:
        error = error_for_refusal(refusal, ids)
        option = refused_option(refusal, sent)
        if option is None:
            # A host may charge for any prompt that it has read, whatever its reason for giving no answer.
            error.may_be_charged |= isinstance(error, BadIdError) or refusal.status == 408
            return error
        if option == "temperature" and sent[option]:
            # The user chose it, so it is not ours to give up.
            return SourceError(refusal.message, may_be_charged=error.may_be_charged)
        if option == "top_logprobs":
            fewer = fewer_alternatives(refusal.words, sent[option])
            # Another request may have found a lower cap meanwhile.
            if self._most_alternatives is None or fewer < self._most_alternatives:
                self._most_alternatives = fewer
        else:
            self._refused.add(option)
            self._logprobs_were_refused |= option == "logprobs"
        return OptionRefusedError(refusal.message, may_be_charged=error.may_be_charged)

    def _error_part(self, reply: Any) -> Any:
        """A gateway puts a provider's late failure in the choice, beside whatever was written until then."""
        choices = reply.get("choices") if isinstance(reply, dict) else None
        if not (isinstance(choices, list) and choices and isinstance(choice := choices[0], dict)):
            return reply
        if not choice.get("error") and choice.get("finish_reason") != "error":
            return reply
        error = {"error": choice.get("error") or "the model failed while it answered"}
        return error if error_within(error) else error | {"status": 502}

    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        if self._error_part(reply) is not reply:
            raise ReplyError("the model failed while it answered")
        completion, usage = Completion.of(reply), _current_usage()
        usage.wrote_output = True
        score = self._score(completion, usage)
        if score is None:
            return [Unreadable(f"the answer for id {ids[0]!r} is no grade{_explained(completion)}")]
        return [score]

    def _score(self, completion: Completion, usage: Usage) -> float | None:
        grades = self._grades
        verdict = verdict_in(completion.answer, grades, cut_off=completion.cut_off)
        if verdict is None:
            word = _ONE_WORD.fullmatch(completion.answer)
            if word is None or grades.value_of(word[1]) is not None:
                return None
            positions = completion.positions(*word.span(1))
            return expected_in_place_of(positions[0], grades) if positions else None
        plain = grades.value_of(verdict.name)
        expected = expected_grade(verdict.name, completion.positions(verdict.start, verdict.end), grades)
        if expected in (None, plain):
            usage.cause_of_ties = self._why_plain(completion)
        return plain if expected is None else expected

    def _why_plain(self, completion: Completion) -> str | None:
        """Why a score is a plain grade, unless the user asked for just that."""
        if self._logprobs_were_refused:
            return "its model refuses log-probabilities"
        if "logprobs" in self._refused:
            return None
        if not completion.tokens:
            return "its replies have no log-probabilities"
        advice = "" if self._grades.are_listed else "; listing its grades may help"
        return f"its log-probabilities show no other grade at the answer's tokens{advice}"


def _current_usage() -> Usage:
    attempt = current_attempt.get()
    return (attempt and attempt.usage) or Usage()


def _explained(completion: Completion) -> str:
    """The cause, where the reply gives one, and what the model wrote."""
    cause = ""
    if completion.finish_reason == "content_filter":
        cause = "; a content filter stopped it"
    elif completion.cut_off:
        cause = "; it was cut off, so ask for the grade alone, or raise max_tokens"
    written = completion.content.strip()
    if len(written) > _LONGEST_QUOTE:
        written = f"{written[:_LONGEST_QUOTE]}...{written[-_LONGEST_QUOTE // 2 :]}"
    return f"{cause}: {written!r}"
