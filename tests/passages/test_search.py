import math
from dataclasses import replace

import numpy as np
import pytest

from async_topk import Adaptive, Client, Limits
from async_topk._search.deadline import Deadline
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.replay import recall_of, replay
from async_topk._search.search import READ
from async_topk._strategies.adaptive.passages.belief import Belief
from async_topk._strategies.adaptive.passages.fitting import inputs_of
from async_topk._strategies.adaptive.passages.model import Prior
from async_topk._strategies.adaptive.passages.trials import Replay, Terms
from async_topk._strategies.adaptive.training_set import ScoredQuery
from tests.passages.world import (
    ATTRIBUTES,
    LEAST_RECALL,
    K,
    Query,
    ask,
    fitted,
    history,
    live,
    queries,
    query,
    report,
    unseen,
)
from tests.strategies.driving import drive

LAYOUT = Layout(ATTRIBUTES)
CRAMPED = Layout([ATTRIBUTES[0], replace(ATTRIBUTES[1], limits=Limits(batch_size=2, concurrency=3))])


def driven(each, layout=LAYOUT, seed=0, **options):
    return drive(
        fitted(), layout, each.values, K, np.random.default_rng(seed), passages=each.passages, **options
    )


def scored(each):
    return ScoredQuery(each.values, each.values[:, 1], LAYOUT, passages=each.passages, places=np.arange(60))


def test_a_belief_is_the_posterior_of_the_textbook():
    plan, past = fitted()._passage_plan, scored(query(7))
    prior = Prior(plan.model, inputs_of(plan.first, past))
    belief = (
        Belief.of(prior).given(np.arange(20), past.scores[:20]).given(np.arange(20, 25), past.scores[20:25])
    )
    covariance = prior.covariances(np.arange(60))
    gains = np.linalg.solve(covariance[:25, :25], covariance[:25, 25:]).T
    errors = plan.model.scale.normal.forward(past.scores[:25]) - prior.means[:25]
    assert belief.means[25:] == pytest.approx(prior.means[25:] + gains @ errors)
    assert belief.variances[25:] == pytest.approx(
        np.diag(covariance[25:, 25:] - gains @ covariance[:25, 25:])
    )


@pytest.mark.parametrize("min_score", [-math.inf, 3.5])
def test_calibration_pays_and_finds_what_the_search_does_in_any_order_of_replies(min_score):
    plan = fitted()._passage_plan
    for seed, each in enumerate(unseen(8)):
        trials = Replay(plan.first, plan.model, inputs_of(plan.first, scored(each)), scored(each), K)
        trial = trials.run(plan.least_chance(plan.rounds, min_score), Terms(plan.rounds, min_score))
        search, _, cost = driven(each, CRAMPED, seed, withdraw=0.2, min_score=min_score)
        assert cost / 60 == pytest.approx(trial.cost)
        assert recall_of(search.winners(), each.values[:, 1], K, min_score) == trial.recall


def test_a_minimum_score_saves_money_and_keeps_the_recall():
    plain = report(fitted(), unseen())
    for floor in (3.0, 4.0):
        assert report(fitted(), unseen(), min_score=floor).recall.mean >= LEAST_RECALL
    assert report(fitted(), unseen(), min_score=6.0).cost.mean < 0.7 * plain.cost.mean


@pytest.mark.parametrize("budget", [0, 2, 5, 9])
def test_a_budget_is_kept_and_spent(budget):
    for each in unseen(5):
        search, _, cost = driven(each, CRAMPED, budget=budget)
        assert cost <= budget
        assert search.done or cost == budget
        assert len(set(search.winners().tolist())) == K


def test_an_ample_budget_changes_nothing():
    for each in unseen(5):
        search, probes, _ = driven(each, budget=60)
        assert search.done
        assert probes == driven(each)[1]


def test_a_passage_is_bought_by_its_own_price():
    bought = np.zeros(2)
    for each in unseen(20):
        prices = np.column_stack([np.zeros(60), np.tile([1, 30], 30)])
        prices[59] = 0
        search, _, _ = driven(each, row_prices=prices)
        read = search.state[:, 1] == READ
        assert read[59]
        bought += read[:58].reshape(-1, 2).sum(axis=0)
    assert bought[0] > 1.3 * bought[1]


def test_a_request_that_is_paid_for_is_filled():
    by_request = replace(ATTRIBUTES[1], cost=0, request_cost=1, limits=Limits(batch_size=10))
    attributes = [ATTRIBUTES[0], by_request]
    strategy = Adaptive.fit(history(queries(12)), attributes, K, 0.9)
    assert strategy._reads_passages()
    for each in unseen(10):
        rng = np.random.default_rng(0)
        search, _, cost = drive(strategy, Layout(attributes), each.values, K, rng, passages=each.passages)
        assert np.count_nonzero(search.state[:, 1]) == 10 * cost
    assert report(strategy, unseen(30), attributes).cost_fraction.mean < 0.4


class Countdown(Deadline):
    is_measured = True

    def __init__(self, left, per_request=0.0, per_row=0.0):
        self.left, self.per_request, self.per_row = left, per_request, per_row

    def seconds_left(self):
        return self.left

    def seconds_for(self, columns, rows, quantile=None):
        return self.per_request + self.per_row * rows


def under(deadline, each):
    search = fitted()._start(Problem(LAYOUT, 60, K, passages=each.passages, deadline=deadline))
    while not search.done:
        column, rows = search.next_batch(np.array([60, 60]))
        if column == 1:
            deadline.left -= deadline.seconds_for([column], len(rows))
        search.tell(column, rows, each.values[rows, column, None])
    return search


@pytest.mark.parametrize("rounds", [1, 3])
def test_a_deadline_takes_fewer_rounds_and_keeps_the_recall(rounds):
    recalls = []
    for each in unseen():
        deadline = Countdown(rounds + 0.5, per_request=1)
        recalls.append(recall_of(under(deadline, each).winners(), each.values[:, 1], K))
        assert deadline.left > 0
    assert np.mean(recalls) >= LEAST_RECALL


def test_a_deadline_buys_no_more_where_time_goes_by_the_row():
    bought = [np.count_nonzero(under(Countdown(3, per_row=1), each).state[:, 1]) for each in unseen(20)]
    assert np.mean(bought) < 1.15 * report(fitted(), unseen(20)).cost.mean


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_the_search_ends_when_requests_fail(share):
    for seed, each in enumerate(unseen(5)):
        search, _, _ = driven(each, CRAMPED, seed, fail=share)
        assert search.done
        assert np.isfinite(search.estimates()).all()


def test_estimates_are_on_the_rerankers_scale_and_better_than_the_mean():
    errors, spreads = [], []
    for each in unseen(10):
        search, _, _ = driven(each)
        read, misses = search.state[:, 1] == READ, search.estimates() - each.values[:, 1]
        assert not misses[read].any()
        errors.append(np.sqrt(np.mean(misses[~read] ** 2)))
        spreads.append(each.values[~read, 1].std())
    assert np.mean(errors) < 0.8 * np.mean(spreads)


def test_a_long_list_is_searched_for_a_small_share():
    each = query(5, rows=1500)
    outcome = replay(fitted(), LAYOUT, each.values, K, passages=each.passages)
    assert outcome.recall >= 0.75
    assert outcome.cost_fraction < 0.1


async def test_the_client_pays_what_the_replay_does():
    asked = []
    async with Client(live(unseen(6), asked)) as client:
        results = [await ask(client, each, strategy=fitted()) for each in unseen(6)]
    assert tuple(result.bill.cost for result in results) == report(fitted(), unseen(6)).cost.per_query
    assert sum(map(len, asked)) == client.bill.cost
    assert [result.warnings for result in results] == [()] * 6


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"texts": None}, "no texts"),
        ({"context": {}}, "no question"),
        ({"context": {"query": "xylophone"}}, "no passage has a word"),
    ],
)
async def test_a_query_whose_passages_cannot_guide_it_is_served_and_flagged(change, reason):
    recalls = []
    for each in unseen(20):

        async def rerank(ids, context, scores=each.values[:, 1]):
            return scores[ids]

        async with Client([ATTRIBUTES[0], replace(ATTRIBUTES[1], source=rerank)]) as client:
            result = await ask(client, each, strategy=fitted(), **change)
        assert reason in " ".join(result.warnings)
        recalls.append(recall_of(np.array(result.ids), each.values[:, 1], K))
    assert np.mean(recalls) >= LEAST_RECALL


@pytest.mark.parametrize("rows", [1, K, K + 1, 40])
def test_empty_and_repeated_passages_get_the_true_answer(rows):
    texts = (["cats sleep", "", "dogs", "dogs"] * 10)[:rows]
    each = Query("cats", texts, np.array([[0, 4.0 * text.count("cats")] for text in texts]))
    outcome = replay(fitted(), LAYOUT, each.values, K, passages=each.passages)
    assert outcome.done
    assert outcome.recall == 1
