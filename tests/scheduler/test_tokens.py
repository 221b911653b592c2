"""Prices by token, against the bill of a service that counts for itself."""

import asyncio
import math
import os
import random
import re
from collections import deque

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    ArgumentError,
    Attribute,
    Cascade,
    Client,
    Exhaustive,
    Limits,
    RetryPolicy,
    SourceError,
    ThrottledError,
    TransientError,
    evaluate,
    read_history,
    report_usage,
)
from tests.scheduler.world import now

pytestmark = pytest.mark.looptime

QUERIES = int(os.environ.get("TOKEN_QUERIES", 1000))
WORDS = ["the ", "retrieval ", "of ", "passages ", "поиск ", "検索", "بحث ", "🙂", "naïve "]
CONTEXT = {"query": "which boots are waterproof"}


def count(text):
    """Up to four ASCII letters are a token, and so is every other character but a space."""
    return len(re.findall(r"[a-z]{1,4}|\S", text))


class Service:
    """A source that counts tokens for itself, and keeps its own caps and bill."""

    def __init__(self, *, faults=0.0, factor=1, reports=True, per_period=math.inf, per_request=math.inf):
        self.tokens = self.output_tokens = self.refusals = 0
        self.scores = None
        self._random = random.Random(0)
        self._faults, self._factor, self._reports = faults, factor, reports
        self._per_period, self._per_request, self._window = per_period, per_request, deque()

    async def __call__(self, ids, context, texts):
        tokens = self._factor * sum(count(context["query"]) + count(text) + 3 for text in texts)
        luck = self._random.random()
        await asyncio.sleep(self._random.random() / 100)
        while self._window and self._window[0][0] <= now() - 1:
            self._window.popleft()
        if tokens > self._per_request or tokens + sum(n for _, n in self._window) > self._per_period:
            self.refusals += 1
            raise ThrottledError
        if luck < self._faults / 2:
            raise ThrottledError
        self._window.append((now(), tokens))
        self.tokens += tokens
        self.output_tokens += len(ids)
        if luck < self._faults:
            raise TransientError("the reply was lost")
        if self._reports:
            report_usage(tokens=tokens, output_tokens=len(ids))
        return [len(text) for text in texts] if self.scores is None else self.scores[ids]

    max_output_tokens = 1

    def cost(self):
        return self.tokens + 3 * self.output_tokens


def priced(service, **options):
    rerank = Attribute("rerank", 1, 0, service, token_cost=1, output_token_cost=3, **options)
    return [Attribute("retriever", 0, 0), rerank]


def draw(rng, rows=40):
    """Texts of 2 to 200 words, with the retriever's scores and the service's."""
    words = np.array(WORDS)[: rng.choice([4, len(WORDS)])]
    texts = ["".join(rng.choice(words, int(2 * 100 ** rng.random()))) for _ in range(rows)]
    retriever = rng.normal(size=rows)
    return texts, retriever, retriever + 0.7 * rng.normal(size=rows)


@pytest.fixture(scope="module")
def strategies():
    rng = np.random.default_rng(1)
    history = [np.column_stack(draw(rng)[1:]) for _ in range(40)]
    fitted = [kind.fit(history, priced(None), k=5) for kind in (Adaptive, Cascade)]
    return [None, Cascade(["retriever"], 20), *fitted]


@pytest.mark.slow
@pytest.mark.parametrize("faults", [0, 0.3])
async def test_the_service_never_charges_more_than_the_bill_nor_the_bill_more_than_the_budget(
    strategies, faults
):
    service, rng, spent = Service(faults=faults), np.random.default_rng(0), []
    async with Client(
        priced(service, limits=Limits(batch_size=8), retry=RetryPolicy(retry_ratio=1))
    ) as client:
        for number in range(QUERIES // 2):
            texts, retriever, service.scores = draw(rng)
            before, budget = service.cost(), rng.uniform(800, 4000)
            given = {"known": {"retriever": retriever}, "texts": texts, "budget": budget, "context": CONTEXT}
            strategy = strategies[number % len(strategies)]
            result = await client.top_k(range(40), 5, strategy=strategy, on_error="degrade", **given)
            charged = service.cost() - before
            assert result.cost - result.bill.possibly_charged_cost <= charged <= result.cost <= budget
            assert faults or charged == result.cost
            assert (len(result.ids), bool(result.failed)) == (5, result.stop_reason == "source_error")
            if result.stop_reason == "budget":
                spent.append(result.cost / budget)
    assert faults or (client.bill.tokens, client.bill.output_tokens) == (
        service.tokens,
        service.output_tokens,
    )
    assert len(spent) > QUERIES / 20
    assert min(spent) >= 0.8


async def ask(client, texts, **options):
    known = {"retriever": range(len(texts))}
    return await client.top_k(range(len(texts)), 3, known=known, texts=texts, context=CONTEXT, **options)


async def test_limits_at_the_services_token_caps_draw_no_refusal():
    service, rng = Service(per_period=5000, per_request=1500), np.random.default_rng(0)
    started = now()
    async with Client(
        priced(service, limits=Limits(tokens_per_period=5000, tokens_per_request=1500))
    ) as client:
        results = await asyncio.gather(*(ask(client, draw(rng, 12)[0]) for _ in range(100)))
    assert service.refusals == 0
    assert all(result.exact for result in results)
    # Replies settle the count, so the rate is used though four times as much is reserved.
    assert now() - started < 1.6 * service.tokens / 5000


async def test_a_service_that_charges_more_than_the_bound_is_billed_and_reserved_for():
    service, texts = Service(factor=20), ["the retrieval of passages"] * 30
    async with Client(priced(service, limits=Limits(batch_size=2, concurrency=1))) as client:
        first = await ask(client, texts)
        assert first.cost == service.cost()
        assert ["were reserved" in warning for warning in first.warnings] == [True]
        second = await ask(client, texts, budget=3000)
    assert (second.warnings, second.stop_reason) == ((), "budget")
    assert 2400 <= second.cost == service.cost() - first.cost <= 3000


async def test_a_source_that_reports_nothing_is_billed_its_bound():
    service, texts = Service(reports=False), draw(np.random.default_rng(0))[0]
    async with Client(priced(service)) as client:
        by_bytes = await ask(client, texts)
    assert "reports no tokens" in by_bytes.warnings[0]
    assert by_bytes.cost - by_bytes.bill.possibly_charged_cost <= service.cost() <= by_bytes.cost
    async with Client(priced(service, count_tokens=count)) as client:
        counted = await ask(client, texts)
    assert not counted.warnings
    assert service.cost() / 2 <= counted.cost < by_bytes.cost / 2


async def test_usage_that_comes_with_a_refusal_is_billed():
    async def refuses(ids, context):
        report_usage(units=3)
        raise SourceError("no", may_be_charged=False)

    async with Client([Attribute("a", 1, 0, refuses, request_cost=2)]) as client:
        result = await client.top_k(range(5), on_error="degrade")
    assert (result.cost, result.bill.attributes["a"].units) == (6, 3)


async def test_a_price_by_token_needs_texts():
    async def by_id(ids, context):
        return ids

    async with Client([Attribute("a", 1, 0, by_id, token_cost=1)]) as client:
        with pytest.raises(ArgumentError, match="priced or limited by token, so give texts="):
            await client.top_k(range(5))


async def test_history_holds_the_tokens_so_that_evaluation_is_in_real_money(tmp_path):
    service, rng, path = Service(), np.random.default_rng(0), tmp_path / "past.jsonl"
    async with Client(priced(service), record=path) as client:
        results = [await ask(client, draw(rng)[0], strategy=Exhaustive()) for _ in range(5)]
    history = read_history(path, priced(None))
    report = evaluate(Exhaustive(), history, priced(None), 3, curves=False)["Exhaustive"]
    assert report.cost.per_query == pytest.approx([result.cost for result in results], rel=0.01)
    assert [result.cost_fraction for result in results] == pytest.approx([1] * 5)
