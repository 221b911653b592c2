"""Learns from a chat model's refusals which options it takes."""

import re
from collections.abc import Mapping
from typing import Any

from async_topk.sources._failures import Refusal, blames_text

# OpenAI allows 20 alternatives for a token. Ten hold nearly all the chance, in half the bytes.
ALTERNATIVES = 10
# Alibaba, older vLLM servers and some Azure deployments allow this many.
_USUAL_CAP = 5

_UNSUPPORTED = re.compile(
    r"unsupported|(not|n't) (\w+ )?(support|allow|permit|available|enabled)|unknown|unrecognized"
)
_CAPPED = re.compile(r"range|at most|less than|(greater|more) than|max|exceed|between|<=|up to|limit")


def refused_option(refusal: Refusal, sent: Mapping[str, Any]) -> str | None:
    """The option of the request that an error reply objects to, if any."""
    words = refusal.words.lower()
    # A gateway may pass a provider's refusal on as its own fault.
    is_wrapped = refusal.status in (404, 500, 501, 502) and (
        _UNSUPPORTED.search(words) or ("logprob" in words and _CAPPED.search(words))
    )
    # An error about a passage may echo it, and a passage may hold any word.
    if not (refusal.status in (400, 403, 422) or is_wrapped) or blames_text(words):
        return None
    if "top_logprobs" in sent and "logprob" in words:
        names_only_the_count = not re.search(r"(?<!top[_ ])logprob", words)
        if names_only_the_count or stated_cap(words, sent["top_logprobs"]):
            return "top_logprobs"
    if "logprobs" in sent and re.search(r"log.?prob", words):
        return "logprobs"
    if "temperature" in sent and "temperature" in words:
        return "temperature"
    if "max_tokens" in sent and (
        "max_completion_tokens" in words or ("max_tokens" in words and _UNSUPPORTED.search(words))
    ):
        return "max_tokens"
    return None


def fewer_alternatives(words: str, asked: int) -> int:
    """How many alternatives to ask for after a refusal of `asked`. With 0, the option is left out."""
    words = words.lower()
    if cap := stated_cap(words, asked):
        return cap
    return _USUAL_CAP if asked > _USUAL_CAP and not _UNSUPPORTED.search(words) else 0


def stated_cap(words: str, asked: int) -> int:
    """The most alternatives that a refusal allows, or 0 if it does not say."""
    if not _CAPPED.search(words):
        return 0
    numbers = map(int, re.findall(r"(?<![\w.-])[0-9]{1,2}(?![\w-]|\.[0-9])", words.replace("0-", "0 to ")))
    return max((number for number in numbers if number < asked), default=0)
