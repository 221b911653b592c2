"""Finds the answer in a chat completion, apart from any reasoning, and the tokens that spell it."""

import re
from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

from async_topk._errors import ReplyError

# The marks with which open models' chat templates enclose reasoning, in lower case.
_TAG = r"(?:\w+:)?(?:think|thinking|thought|thoughts|reasoning|reflection|analysis|scratchpad)"
_REASONING_STARTS = re.compile(
    rf"<{_TAG}>|\[think\]|\u25c1think\u25b7|<\|(?:begin_of_thought|start_thinking)\|>"
    r"|<\|channel\|?>(?:analysis|thought)|^analysis(?=\w)"
)
_REASONING_ENDS = re.compile(
    rf"</{_TAG}>|\[/think\]|\u25c1/think\u25b7|<\|(?:end_of_thought|end_thinking)\|>"
    r"|<\|channel\|>final|assistantfinal|<channel\|>"
)
_SPECIAL_TOKEN = re.compile(r"<[|\uff5c][^<>]*[|\uff5c]>|</?s>|<eos>|<end_of_turn>|<turn\|>")
# Some servers list tokens as their vocabulary spells them, with a stand-in for white space.
_SPACES = str.maketrans("\u2581\u0120\u010a", "  \n")
_ANSWER_PARTS = ("text", "output_text")
_CUT_OFF = ("length", "max_tokens", "model_length", "content_filter", "abort")


class Position(NamedTuple):
    """One token of a grade: how it was written, and the log-probability of each spelling that is listed."""

    written: str
    logprobs: dict[str, float]


@dataclass(frozen=True)
class Completion:
    """A model's reply.

    Attributes:
        content: The message's text, as it came.
        answer: That text without its reasoning, in lower case.
        reasoning: The reasoning that the server moved out of the text.
        finish_reason: Why the model stopped.
        tokens: The entries of `logprobs.content`, which may list the reasoning too.
    """

    content: str
    answer: str
    reasoning: str
    finish_reason: str
    tokens: Any

    @classmethod
    def of(cls, reply: Any) -> "Completion":
        try:
            choice = reply["choices"][0]
            message = choice["message"]
            content, moved = _split_content(message.get("content") or "")
            reasoning = moved or message.get("reasoning_content") or message.get("reasoning") or ""
            answer = _without_reasoning(content.casefold())
        except (AttributeError, LookupError, TypeError):
            raise ReplyError("the reply is not a chat completion") from None
        finish_reason = str(choice.get("finish_reason")).lower()
        # A server that sees no end to the reasoning may give it as the content too.
        if finish_reason in _CUT_OFF and content.strip() == str(reasoning).strip():
            answer = ""
        shown = content or str(message.get("refusal") or reasoning)
        return cls(shown, answer, str(reasoning), finish_reason, _listed_tokens(choice.get("logprobs")))

    @property
    def cut_off(self) -> bool:
        return self.finish_reason in _CUT_OFF

    def positions(self, start: int, end: int) -> list[Position]:
        """The tokens that spell `answer[start:end]`, or none if they cannot be told for certain."""
        try:
            spellings = [_spelling(token["token"]) for token in self.tokens]
            places = self._places_in("".join(spellings), start, end)
            if not places:
                return []
            ends = list(accumulate(map(len, spellings)))
            first, last = bisect_right(ends, places[0]), bisect_right(ends, places[-1])
            return [_position(token) for token in self.tokens[first : last + 1]]
        except (AttributeError, LookupError, TypeError, ValueError):
            return []

    def _places_in(self, listed: str, start: int, end: int) -> list[int]:
        """Where the characters of `answer[start:end]` are in the text of the listed tokens.

        Only letters, digits and the grade's own characters are compared, since servers trim the rest.
        """
        marks = set(self.answer[start:end]) - {" "}

        def squeezed(text: str) -> str:
            return "".join(letter for letter in text if letter.isalnum() or letter in marks)

        spoken = _without_reasoning(listed)
        places = [at for at, letter in enumerate(spoken) if letter.isalnum() or letter in marks]
        before, grade, after = map(squeezed, (self.answer[:start], self.answer[start:end], self.answer[end:]))
        stream, reasoning = squeezed(spoken), squeezed(self.reasoning.casefold())
        if stream == reasoning and stream != before + grade + after:
            return []
        # Reasoning that has no marks may come first, so the answer is sought from the end.
        if stream.endswith(before + grade + after):
            offset = len(stream) - len(grade + after)
        elif stream.startswith(before + grade) and (not reasoning or _REASONING_ENDS.search(listed)):
            offset = len(before)
        else:
            return []
        return places[offset : offset + len(grade)]


def _split_content(content: Any) -> tuple[str, str]:
    """A message's text, and the reasoning among its parts."""
    if isinstance(content, str):
        return content, ""
    if isinstance(content, Mapping):
        content = [content]
    texts, thoughts = [], []
    for part in content:
        if isinstance(part, str):
            texts.append(part)
        elif part.get("type", "text") in _ANSWER_PARTS and not part.get("thought"):
            texts.append(part["text"])
        else:
            thoughts.append(_split_content(part.get("thinking") or part.get("text") or "")[0] or " ")
    return "".join(texts), "".join(thoughts)


def _without_reasoning(text: str) -> str:
    """Blanks out reasoning and special tokens, so that the rest keeps its place."""
    kept, place = "", 0
    while place < len(text):
        start, end = _REASONING_STARTS.search(text, place), _REASONING_ENDS.search(text, place)
        if start is None and end is None:
            kept += text[place:]
            break
        # An end with no start closes reasoning that the chat template opened.
        if start is not None and (end is None or start.start() < end.start()):
            kept += text[place : start.start()]
        else:
            kept = ""
        place = len(text) if end is None else end.end()
        kept = kept.ljust(place)
    return _SPECIAL_TOKEN.sub(lambda match: " " * len(match[0]), kept)


def _listed_tokens(logprobs: Any) -> Any:
    if not isinstance(logprobs, Mapping):
        return []
    if "content" in logprobs or "tokens" not in logprobs:
        return logprobs.get("content") or []
    # Some hosts keep the shape of the older completions API, with a list for each field.
    try:
        others = logprobs.get("top_logprobs") or [None] * len(logprobs["tokens"])
        return [
            {"token": token, "logprob": logprob, "top_logprobs": top}
            for token, logprob, top in zip(
                logprobs["tokens"], logprobs["token_logprobs"], others, strict=True
            )
        ]
    except (LookupError, TypeError, ValueError):
        return []


def _spelling(token: str) -> str:
    return token.translate(_SPACES).casefold()


def _position(token: Mapping[str, Any]) -> Position:
    listed = token.get("top_logprobs") or {}
    if not isinstance(listed, Mapping):
        listed = {each["token"]: each["logprob"] for each in listed}
    logprobs = {**listed, token["token"]: float(token["logprob"])}
    # JSON has no minus infinity, so some servers write null for an alternative that has no chance.
    usable = {spelling: float(logprob) for spelling, logprob in logprobs.items() if logprob is not None}
    return Position(token["token"], usable)


def plain_spelling(token: str) -> str:
    """A token in lower case, with a space for a special token or for a stand-in for one."""
    return _SPECIAL_TOKEN.sub(" ", _spelling(token)) or " "
