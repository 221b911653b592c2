"""The services' real clients get right answers, with only the URL changed."""

import asyncio
import gc
import os

import pytest

from tests.serve.world import QUESTION, K, logistic, serving

# Some of these clients leave their connections to the garbage collector.
pytestmark = [pytest.mark.frameworks, pytest.mark.filterwarnings("ignore:unclosed:ResourceWarning")]

KEY = "a-key-for-tests"
# Haystack reads this as it is imported.
os.environ["HAYSTACK_TELEMETRY_ENABLED"] = "False"


@pytest.fixture(autouse=True)
def collect_connections():
    yield
    gc.collect()


def with_cohere(version, url, texts, key=KEY):
    import cohere

    client = getattr(cohere, version)(key, base_url=url)
    reply = client.rerank(model="rerank-v3.5", query=QUESTION, documents=texts, top_n=K)
    assert reply.meta.billed_units.search_units == 1
    return [(result.index, result.relevance_score) for result in reply.results]


def cohere_v1(url, texts):
    return with_cohere("Client", url, texts)


def cohere_v2(url, texts):
    return with_cohere("ClientV2", url, texts)


def langchain(url, texts):
    from langchain_cohere import CohereRerank
    from langchain_core.documents import Document

    ranker = CohereRerank(model="rerank-v3.5", top_n=K, cohere_api_key=KEY, base_url=url)
    best = ranker.compress_documents([Document(text) for text in texts], QUESTION)
    return [(texts.index(each.page_content), each.metadata["relevance_score"]) for each in best]


def with_haystack(ranker, texts):
    from haystack import Document

    best = ranker.run(query=QUESTION, documents=[Document(content=text) for text in texts])["documents"]
    return [(texts.index(each.content), each.score) for each in best]


def secret():
    from haystack.utils import Secret

    return Secret.from_token(KEY)


def haystack_cohere(url, texts):
    from haystack_integrations.components.rankers.cohere import CohereRanker

    return with_haystack(CohereRanker(top_k=K, api_key=secret(), api_base_url=url), texts)


def haystack_jina(url, texts):
    from haystack_integrations.components.rankers.jina import JinaRanker

    return with_haystack(JinaRanker(top_k=K, api_key=secret(), base_url=f"{url}/v1/rerank"), texts)


def haystack_vllm(url, texts):
    from haystack_integrations.components.rankers.vllm import VLLMRanker

    return with_haystack(VLLMRanker(model="m", top_k=K, api_key=secret(), api_base_url=f"{url}/v1"), texts)


def haystack_tei(url, texts):
    from haystack_integrations.components.rankers.huggingface_api import HuggingFaceTEIRanker

    return with_haystack(HuggingFaceTEIRanker(url=url, top_k=K, token=secret()), texts)


CLIENTS = [cohere_v1, cohere_v2, langchain, haystack_cohere, haystack_jina, haystack_vllm, haystack_tei]


@pytest.mark.parametrize("client", CLIENTS)
async def test_a_client_gets_the_best_documents_with_their_scores(client):
    async with serving(key=KEY) as service:
        ranked = await asyncio.to_thread(client, service.url, service.upstream.texts(3))
    assert [index for index, _ in ranked] == service.best(3)
    assert [score for _, score in ranked] == pytest.approx(logistic(service.truth(3)[service.best(3)]))


async def test_cohere_raises_its_own_errors():
    import cohere

    async with serving(key=KEY) as service:
        with pytest.raises(cohere.UnauthorizedError):
            await asyncio.to_thread(with_cohere, "ClientV2", service.url, ["a"], key="wrong")
        with pytest.raises(cohere.BadRequestError, match="must not be empty"):
            await asyncio.to_thread(with_cohere, "ClientV2", service.url, [])
