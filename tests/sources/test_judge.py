"""JudgeSource, with replies that the `openai` package's own types accept."""

import math
import pickle

import pytest
from openai.types.chat import ChatCompletion
from openai.types.chat.completion_create_params import CompletionCreateParamsNonStreaming

from async_topk import ArgumentError, Attribute, Client, ReplyError
from async_topk.sources import JudgeSource
from tests.sources.peer import reply

PROMPT = "Does this answer {context.query}? {text}"


def completion(answer, *positions, finish_reason="stop"):
    """Each position maps spellings to their chances, the chosen one first."""

    def entries(chances):
        return [{"token": token, "logprob": math.log(p) if p else -9999.0} for token, p in chances.items()]

    content = [entries(chances)[0] | {"top_logprobs": entries(chances)} for chances in positions]
    choice = {"index": 0, "message": {"role": "assistant", "content": answer}, "finish_reason": finish_reason}
    whole = {"id": "1", "object": "chat.completion", "created": 0, "model": "m"}
    whole["choices"] = [choice | {"logprobs": {"content": content} if content else None}]
    whole["usage"] = {"prompt_tokens": 20, "completion_tokens": 2, "total_tokens": 22}
    return ChatCompletion.model_validate(whole).model_dump()


async def judged(peer, answer, **options):
    peer.answer = answer
    source = pickle.loads(pickle.dumps(JudgeSource(peer.url + "/v1", model="m", prompt=PROMPT, **options)))
    [score] = await source(["a"], {"query": "cats"}, texts=["{context.query} {{x}} {id}"])
    return score


@pytest.mark.parametrize(
    ("answer", "positions", "options", "score"),
    [
        ("Yes", [{"Yes": 0.5, " yes": 0.1, "NO": 0.2, "The": 0.1, "2": 0.1}], {}, 0.75),
        ("no.", [{"no": 0.9, "yes": 0.1}, {".": 1}], {}, 0.1),
        ("yes", [{"yes": 0.98, "no": 0}], {}, 1),
        ("yes", [{"yes": 0.9, "Well": 0.09}], {}, 0.9 / 0.91),
        ("Maybe", [{"Maybe": 0.6, "yes": 0.3, "no": 0.1}], {}, 0.75),
        ("2", [{"2": 0.5, "3": 0.25, " 0": 0.25}], {}, 1.75),
        ("2", [{"2": 0.5, "7": 0.5}], {"grades": [0, 1, 2, 3]}, 2),
        ("Grade: 2", [{"Grade": 1}, {":": 1}, {" 2": 0.5, " 1": 0.5}], {}, 1.5),
        ("10", [{"1": 0.5, "9": 0.5}, {"0": 1}], {}, 9.5),
        ("9", [{"9": 0.5, "1": 0.5}], {}, 9.5),
        ("85", [{"8": 0.5, "9": 0.5}, {"5": 1}], {}, 85),
        ("high", [{"high": 0.8, "low": 0.2}], {"grades": {"low": 0, "high": 5}}, 4),
        ("```\n9\n```", [], {}, 9),
        ("I would give it 7.5/10.", [], {}, 7.5),
        ("**No**, it is about 2 dogs", [], {}, 0),
        ("<think>2 or 1, no</think>\n3", [], {}, 3),
        ('{"grade": 3}', [], {}, 3),
    ],
)
async def test_scores(peer, answer, positions, options, score):
    assert await judged(peer, completion(answer, *positions), **options) == pytest.approx(score)


@pytest.mark.parametrize(
    "answer",
    [
        completion(""),
        completion(None),
        completion("I cannot help with that.", {"I": 0.99, "No": 0.01}),
        completion("No idea what you mean"),
        completion("On a scale from 0", finish_reason="length"),
        completion("<think>yes", {"<think>": 0.6, "yes": 0.4}, finish_reason="length"),
        completion("2-3"),
        completion("1. On topic. Grade: 3"),
        {"choices": []},
    ],
)
async def test_an_answer_that_cannot_be_read_is_no_number(peer, answer):
    with pytest.raises(ReplyError):
        await judged(peer, answer)


async def test_the_request_is_openais_and_the_passage_stays_data(peer):
    await judged(peer, completion("1"), system="Be brief.", extra={"seed": 1})
    [request] = peer.requests
    assert request.target == "/v1/chat/completions"
    assert request.json.keys() <= CompletionCreateParamsNonStreaming.__annotations__.keys()
    assert request.json["messages"] == [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "Does this answer cats? {context.query} {{x}} {id}"},
    ]


@pytest.mark.looptime
async def test_options_that_a_model_refuses_are_given_up_at_no_cost(peer):
    refusals = {
        "logprobs": "Unsupported parameter: 'logprobs' is not supported with this model.",
        "max_tokens": "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.",
        "temperature": "Unsupported value: 'temperature' does not support 0 with this model.",
    }

    def strict(request):
        if refused := refusals.keys() & request.json.keys():
            return reply({"error": {"message": refusals[min(refused)]}}, 400)
        assert request.json["max_completion_tokens"] == 16
        return completion(request.json["messages"][0]["content"][-1])

    peer.answer = strict
    judge = Attribute(
        "j", 1, 0, JudgeSource(peer.url, model="m", prompt="{text}"), token_cost=1, output_token_cost=5
    )
    async with Client([judge]) as client:
        result = await client.top_k(range(30), 1, texts=["1"] * 29 + ["3"])
    assert (result.ids, result.exact, result.cost) == ([29], True, 30 * (20 + 2 * 5))


@pytest.mark.looptime
async def test_unreadable_answers_fail_their_own_ids_and_are_billed(peer):
    peer.answer = lambda request: completion(request.json["messages"][0]["content"])
    texts = ["Hmm" if 20 <= id < 26 else str(id) for id in range(60)]
    async with Client(
        [Attribute("j", 1, 0, JudgeSource(peer.url, model="m", prompt="{text}"), token_cost=1)]
    ) as client:
        result = await client.top_k(range(60), 1, texts=texts, on_error="degrade")
    assert (result.ids, result.failed, result.cost) == ([59], {"j": [*range(20, 26)]}, 60 * 22)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prompt": "{context.query}"}, "no candidate"),
        ({"grades": [1]}, "grades"),
        ({"extra": {"n": 2}}, "set n"),
    ],
)
def test_bad_settings_are_refused_at_once(options, cause):
    with pytest.raises(ArgumentError, match=cause):
        JudgeSource("http://a.test", **{"model": "m", "prompt": PROMPT} | options)
