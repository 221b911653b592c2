"""JudgeSource against llama-cpp-python's server with a tiny generated model. Opt in with `-m llama`."""

import math

import openai
import pytest
from openai.types.chat import ChatCompletion

from async_topk import Attribute, Client
from async_topk.sources import JudgeSource
from tests.services.servers import llama_server

pytestmark = pytest.mark.llama

TEXTS = ["a cat", "dogs bark " * 6, "検索結果", "{context.query}", "fish", "zzz " * 10]
SCALES = {"yes or no": {"yes": 1, "no": 0}, "grades": {str(grade): grade for grade in range(4)}}


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    with llama_server(tmp_path_factory.mktemp("llama")) as server:
        yield server.url


def reference(url, text):
    """The official client's reply, checked against its own types."""
    with openai.OpenAI(
        base_url=url, api_key="none", http_client=openai.DefaultHttpxClient(trust_env=False)
    ) as client:
        options = {"max_tokens": 1, "temperature": 0, "logprobs": True, "top_logprobs": 10}
        reply = client.chat.completions.with_raw_response.create(
            model="tiny", messages=[{"role": "user", "content": f"cats? {text}"}], **options
        )
        return ChatCompletion.model_validate_json(reply.text)


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
async def test_scores_and_the_bill_are_those_that_the_official_client_sees(llama, scale):
    judge = JudgeSource(llama, model="tiny", prompt="{context.query}? {text}", grades=scale, max_tokens=1)
    async with Client([Attribute("judge", 1, 0, judge, token_cost=1, output_token_cost=4)]) as client:
        result = await client.top_k(
            range(len(TEXTS)), context={"query": "cats"}, texts=TEXTS, on_error="degrade"
        )
    replies, expected = [reference(llama, text) for text in TEXTS], {}
    for id_, reply in enumerate(replies):
        alternatives = reply.choices[0].logprobs.content[0].top_logprobs
        chances = {each.token: math.exp(each.logprob) for each in alternatives if each.token in scale}
        if sum(chances.values()) >= 0.1:
            expected[id_] = sum(scale[token] * chance for token, chance in chances.items()) / sum(
                chances.values()
            )
    assert len({round(score, 2) for score in expected.values()}) >= 3
    assert {item.id: item.score for item in result.items if not item.estimated} == pytest.approx(
        expected, abs=0.01
    )
    assert result.cost == sum(
        reply.usage.prompt_tokens + 4 * reply.usage.completion_tokens for reply in replies
    )


async def test_a_text_beyond_the_context_fails_only_its_own_id(llama):
    grades = SCALES["yes or no"] | SCALES["grades"]
    judge = JudgeSource(llama, model="tiny", prompt="{text}", grades=grades, logprobs=False, max_tokens=1)
    async with Client([Attribute("judge", 1, 1, judge)]) as client:
        result = await client.top_k(range(3), texts=["a", "long " * 900, "b"], on_error="degrade")
    assert (result.failed, result.bill.requests) == ({"judge": [1]}, 3)
