"""JudgeSource behind hosts and gateways that refuse options, fail late, or charge for giving no answer."""

import json

import pytest

from async_topk import Attribute, Client, Limits, RetryPolicy
from async_topk.sources import JudgeSource
from tests.scheduler.world import now
from tests.sources.peer import reply
from tests.sources.test_judge import completion

pytestmark = pytest.mark.looptime

CHANCES = [0.55, 0.6, 0.99, 0.7, 0.9, 0.2]


def direct(error):
    return reply({"error": error}, 400)


def through_openrouter(error):
    raw = json.dumps({"error": error})
    return direct({"message": "Provider returned error", "code": 400, "metadata": {"raw": raw}})


def as_the_gateways_own(error):
    return reply({"error": {"message": f"UnsupportedParamsError: {error['message']}"}}, 500)


def graded(request):
    chance = float(request.json["messages"][0]["content"].split()[-1])
    chances = dict(sorted({"yes": chance, "no": 1 - chance}.items(), key=lambda pair: -pair[1]))
    return completion(next(iter(chances)), *([chances] if request.json.get("logprobs") else []))


async def ask(peer, texts=CHANCES, k=3, judge=(), **options):
    source = JudgeSource(peer.url, model="m", prompt="{text}", **dict(judge))
    async with Client([Attribute("j", 1, source=source, **options)]) as client:
        return await client.top_k(range(len(texts)), k, texts=list(map(str, texts)), on_error="degrade")


@pytest.mark.parametrize("wrap", [direct, through_openrouter, as_the_gateways_own])
@pytest.mark.parametrize("concurrency", [1, 64])
async def test_finding_the_options_that_a_model_takes_needs_no_attempt_and_no_wait(peer, wrap, concurrency):
    def strict(request):
        if refused := {"max_tokens", "temperature", "logprobs"} & request.json.keys():
            return wrap({"message": f"'{min(refused)}' is not supported with this model."})
        return graded(request)

    peer.answer = strict
    retry = RetryPolicy(attempts=1, breaker_failures=1, wait_initial=5)
    result = await ask(peer, [0.1] * 69 + [0.9], 1, limits=Limits(concurrency=concurrency), retry=retry)
    assert (result.ids, result.warnings) == ([69], ())
    assert now() < 1
    assert len({request.headers["idempotency-key"] for request in peer.requests}) == len(peer.requests)


@pytest.mark.parametrize(
    ("cap", "words"),
    [
        (5, "Range of top_logprobs should be [0, 5]"),
        (5, "Cannot request more than 5 logprobs."),
        (8, "top_logprobs must be in the range 0-8, got 10"),
        (3, "Invalid 'top_logprobs': expected a value <= 3"),
        (5, "Invalid value for top_logprobs"),
        (0, "top_logprobs is not supported"),
    ],
)
async def test_a_cap_on_alternatives_keeps_the_log_probabilities(peer, cap, words):
    def capped(request):
        return direct({"message": words}) if request.json.get("top_logprobs", 0) > cap else graded(request)

    peer.answer = capped
    result = await ask(peer)
    assert (result.ids, result.warnings, result.cost) == ([2, 4, 3], (), len(CHANCES))
    assert peer.requests[-1].json.get("top_logprobs", 0) == cap


@pytest.mark.parametrize(
    ("texts", "judge", "warns"),
    [(CHANCES, {}, True), ([0.9, 0.1, 0.2], {}, False), (CHANCES, {"logprobs": False}, False)],
)
async def test_plain_grades_bring_a_warning_if_they_were_not_asked_for_and_a_winner_ties(
    peer, texts, judge, warns
):
    refusal = direct({"message": "logprobs are not supported"})
    peer.answer = lambda request: refusal if request.json.get("logprobs") else graded(request)
    result = await ask(peer, texts, 1, judge)
    assert ["refuses log-probabilities" in each for each in result.warnings] == ([True] if warns else [])


async def test_an_error_that_echoes_a_passage_gives_up_no_option(peer):
    refusal = direct({"message": "The input is too long: 'the temperature of logprobs'"})
    peer.answer = lambda request: refusal if "long" in request.body.decode() else graded(request)
    result = await ask(peer, ["long", *CHANCES], limits=Limits(concurrency=1))
    assert (result.failed, result.ids) == ({"j": [0]}, [3, 5, 4])


@pytest.mark.parametrize("error", [{"code": 502, "message": "overheated"}, {"message": "overheated"}, None])
async def test_a_late_failure_in_the_choice_is_retried_and_its_text_is_not_graded(peer, error):
    failed = {"choices": [{"message": {"content": "no"}, "finish_reason": "error", "error": error}]}
    peer.answer = lambda request: failed if len(peer.requests) == 1 else graded(request)
    result = await ask(peer, [0.9], 1)
    assert (result.items[0].score, result.cost, result.bill.possibly_charged) == (pytest.approx(0.9), 2, 1)


FILTERED = {"message": "The response was filtered.", "code": "content_filter"}


@pytest.mark.parametrize(
    "refusal",
    [
        direct(FILTERED),
        through_openrouter(FILTERED),
        direct({"message": "This model's maximum context length is 8192 tokens."}),
        direct({"message": "Range of input length should be [1, 6000]", "code": "invalid_parameter_error"}),
        reply({"error": {"message": "Your input was flagged"}}, 403),
        completion("", finish_reason="content_filter"),
    ],
)
async def test_a_prompt_that_was_read_but_not_answered_fails_alone_and_is_billed(peer, refusal):
    peer.answer = lambda request: refusal if "bad" in request.body.decode() else graded(request)
    result = await ask(peer, ["bad"] * 6 + CHANCES + ["bad"] * 6 + [1.0], 1)
    assert (result.ids, len(result.failed["j"])) == ([18], 12)
    assert result.cost == len(peer.requests) == 19


async def test_a_prompt_that_timed_out_at_the_host_is_billed(peer):
    peer.answer = lambda request: reply(b"", 408) if len(peer.requests) == 1 else graded(request)
    assert (await ask(peer, [0.9], 1)).cost == 2


async def cached_bill(peer, usage, **prices):
    peer.answer = completion("yes") | {"usage": usage}
    return await ask(peer, ["word " * 40 + "1"] * 3, token_cost=2, output_token_cost=10, **prices)


@pytest.mark.parametrize(
    "usage",
    [
        {"prompt_tokens": 100, "prompt_tokens_details": {"cached_tokens": 80}, "completion_tokens": 1},
        {"prompt_tokens": 100, "prompt_cache_hit_tokens": 80, "completion_tokens": 1},
        {"input_tokens": 20, "cache_read_input_tokens": 80, "output_tokens": 1},
    ],
)
async def test_cached_tokens_have_their_own_price_or_else_are_in_doubt(peer, usage):
    stated = await cached_bill(peer, usage, cached_token_cost=0.5)
    assert (stated.cost, stated.bill.possibly_charged_cost) == (3 * (20 * 2 + 80 * 0.5 + 10), 0)
    assert (stated.bill.cached_tokens, stated.cost_fraction) == (240, pytest.approx(1))
    unstated = (await cached_bill(peer, usage)).bill
    assert (unstated.cost, unstated.possibly_charged_cost) == (3 * (100 * 2 + 10), 3 * 80 * 2)


@pytest.mark.parametrize(("prompt", "output"), [(0, 0), (0, 1), (41, 0)])
async def test_a_count_of_zero_is_no_report(peer, prompt, output):
    usage = {"prompt_tokens": prompt, "completion_tokens": output, "total_tokens": prompt + output}
    bill = (await cached_bill(peer, usage)).bill
    assert bill.cost - bill.possibly_charged_cost <= 3 * (41 * 2 + 10) <= bill.cost


def test_only_scales_whose_scores_have_changed_have_new_cache_keys():
    def key(**options):
        return JudgeSource("http://judge.test", model="m", prompt="{text}", **options).cache_key

    words = {"relevant": 1, "irrelevant": 0}
    assert key(grades=[0, 1, 2, 3]) == "JudgeSource:bf841a560655987a088ca88902fb2245"
    assert key(grades=words, logprobs=False) == "JudgeSource:997ffc44eb40129814ac3fb18fa24d66"
    assert key(grades=words) != "JudgeSource:12fac7003c0e73ff3e89315a2f7753ea"
