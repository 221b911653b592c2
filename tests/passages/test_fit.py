import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    ArgumentError,
    Attribute,
    Client,
    Exhaustive,
    History,
    evaluate,
    load_strategy,
    read_history,
)
from tests.passages.world import (
    ATTRIBUTES,
    LEAST_RECALL,
    ROOMY,
    WORDS,
    K,
    ask,
    fitted,
    history,
    live,
    queries,
    report,
    unseen,
)


def fit(listed, attributes=ATTRIBUTES, recall=0.9, **options):
    return Adaptive.fit(history(listed, [each.name for each in attributes]), attributes, K, recall, **options)


def shuffled(listed):
    rng = np.random.default_rng(0)
    return [each.reordered(rng.permutation(60)) for each in listed]


def test_passages_halve_the_bill_and_keep_the_promise():
    without = Adaptive.fit([each.values for each in queries(24)], ATTRIBUTES, K, 0.9)
    found = report(fitted(), unseen())
    assert fitted().promised
    assert found.recall.mean >= LEAST_RECALL
    assert found.cost.mean < 0.5 * report(without, unseen()).cost.mean
    assert fitted().expected_cost == pytest.approx(found.cost_fraction.mean, rel=0.2)
    assert fitted().schedule == ("retriever", "rerank")


@pytest.mark.slow
@pytest.mark.parametrize(("recall", "max_rounds"), [(0.8, 3), (0.9, 3), (0.9, 1)])
def test_the_promise_holds_on_average_over_histories(recall, max_rounds):
    fits = [fit(queries(20, start), recall=recall, max_rounds=max_rounds) for start in range(100, 260, 20)]
    assert all(each.promised for each in fits)
    assert np.mean([report(each, unseen()).recall.mean for each in fits]) >= recall
    assert np.mean([report(each, unseen(), min_score=3.5).recall.mean for each in fits]) >= recall


def test_five_queries_give_an_estimate_that_holds():
    found = report(fitted(5), unseen())
    assert not fitted(5).promised
    assert found.recall.mean >= LEAST_RECALL
    assert found.cost_fraction.mean < 0.35


def test_copies_of_a_query_make_no_promise():
    copies = shuffled(queries(4) * 10)
    assert not fit(copies).promised
    assert not Adaptive.fit([each.values for each in copies], ATTRIBUTES, K, 0.9).promised


def test_passages_are_not_chosen_where_another_plan_is_cheaper():
    # The first attribute is the score itself, and the second only breaks its ties.
    attributes = [Attribute("retriever", 100, cost=0), ATTRIBUTES[1]]
    strategy = fit(queries(12), attributes, ranked=False)
    assert not strategy._reads_passages()
    assert strategy._format_version() == 2


def test_a_history_in_ranked_order_teaches_no_order():
    def unscored(each):
        return each._replace(values=each.values * [0, 1])

    strategy = fit([unscored(each.reordered(np.argsort(-each.values[:, 1]))) for each in queries(20)])
    assert report(strategy, shuffled(map(unscored, unseen()))).recall.mean >= LEAST_RECALL


def test_the_order_is_learned_where_it_is_all_that_tells():
    def in_rough_order(listed):
        rng = np.random.default_rng(len(listed))
        scores = -np.log(np.arange(1, 61)) + 0.2 * rng.normal(size=(len(listed), 60))
        return [
            each._replace(values=np.column_stack([np.zeros(60), own]))
            for each, own in zip(listed, scores, strict=True)
        ]

    found = report(fit(in_rough_order(queries(10))), in_rough_order(unseen(30)))
    assert found.recall.mean >= LEAST_RECALL
    assert found.cost_fraction.mean < 0.2


def test_a_plan_that_has_the_retrievers_scores_does_not_mind_their_order():
    assert report(fitted(), shuffled(unseen(10))).recall == report(fitted(), unseen(10)).recall


@pytest.mark.parametrize("max_rounds", [1, 2])
def test_max_rounds_counts_round_trips(max_rounds):
    found = report(fitted(12, max_rounds=max_rounds), unseen())
    assert max(found.rounds.per_query) == max_rounds
    assert found.recall.mean >= LEAST_RECALL
    assert found.cost_fraction.mean < 0.5


def test_a_remote_source_gets_three_round_trips():
    attributes = live(queries(8))
    assert max(report(fit(queries(8), attributes), unseen(10)).rounds.per_query) == 3
    attributes[1].source.local = True
    assert (
        max(report(fit(queries(8), [replace(each) for each in attributes]), unseen(10)).rounds.per_query) > 3
    )


def test_a_small_model_is_read_first_where_it_pays():
    attributes = [*ATTRIBUTES, Attribute("small", 0, cost=0.01, limits=ROOMY)]

    def with_small(listed):
        noise = 0.15 * np.random.default_rng(len(listed)).normal(size=(len(listed), 60))
        pairs = zip(listed, noise, strict=True)
        return [
            each._replace(values=np.column_stack([each.values, each.values[:, 1] + own]))
            for each, own in pairs
        ]

    strategy = fit(with_small(queries(12)), attributes, max_rounds=3)
    found = report(strategy, with_small(unseen(30)), attributes)
    assert strategy.schedule == ("retriever", "small", "rerank")
    assert max(found.rounds.per_query) <= 3
    assert found.recall.mean >= LEAST_RECALL
    assert found.cost.mean < 0.8 * report(fitted(), unseen(30)).cost.mean


def test_a_model_may_combine_the_reranker_with_other_attributes():
    def score(rows):
        return np.exp(rows[:, 1]) * (1 + 0.2 * np.tanh(rows[:, 0]))

    strategy = fit(queries(10), score=score)
    assert strategy._reads_passages()
    assert report(strategy, unseen(30), score=score).recall.mean >= LEAST_RECALL


def test_grades_end_the_search_once_k_have_the_best():
    def graded(listed):
        return [each.scored(np.clip(each.values[:, 1].round(), 0, 2)) for each in listed]

    strategy = fit(graded(queries(12)))
    found = report(strategy, graded(unseen(30)))
    assert found.recall.mean >= LEAST_RECALL
    assert found.cost.mean < K + 2
    assert report(strategy, graded(unseen(30)), min_score=2).recall.mean >= LEAST_RECALL


@pytest.mark.parametrize(("new", "moves"), [(4, False), (12, True)])
def test_an_old_history_keeps_its_promise_until_enough_queries_have_passages(new, moves):
    records = history(queries(30))._queries
    mixed = [*records[:new], *(record._replace(passages=None) for record in records[new:])]
    strategy = Adaptive.fit(History(["retriever", "rerank"], mixed), ATTRIBUTES, K, 0.9)
    assert strategy._reads_passages() == moves
    assert strategy.promised != moves


def test_the_advice_blames_a_price_for_each_request():
    by_request = replace(ATTRIBUTES[1], cost=0, request_cost=1)
    assert "priced by the request" in fit(queries(5), [ATTRIBUTES[0], by_request]).advice[1]


def test_texts_at_hand_give_the_same_fit_and_evaluation():
    matrices, pairs = [each.values for each in queries(5)], [each[:2] for each in queries(5)]
    assert Adaptive.fit(matrices, ATTRIBUTES, K, 0.9, passages=iter(pairs)) == fitted(5)
    given = evaluate(fitted(), matrices, ATTRIBUTES, K, passages=pairs, curves=False)["Adaptive"]
    assert given == report(fitted(), queries(5))
    lacking = evaluate(fitted(), matrices, ATTRIBUTES, K, curves=False)["Adaptive"]
    assert "5 of 5 queries have no passages" in lacking.warnings[0]


@pytest.mark.parametrize(
    ("passages", "message"),
    [
        ([], "each of the 1 queries"),
        (["ab"], "must be a pair"),
        ([("q", "text")], "must be a pair"),
        ([("q", ["a"])], "60 rows"),
    ],
)
def test_passages_of_the_wrong_shape_are_refused(passages, message):
    with pytest.raises(ArgumentError, match=message):
        Adaptive.fit([queries(1)[0].values], ATTRIBUTES, K, passages=passages)


def test_evaluate_draws_the_curve_and_the_round_trips():
    found = evaluate(fitted(), history(unseen(8)), ATTRIBUTES, K)["Adaptive"]
    assert found.cost_at(0.8) < found.cost_at(1.0)
    assert found.max_rounds == (1, 2, 3, 5, 8)
    assert found.round_trips[0].cost_fraction > found.round_trips[-1].cost_fraction


async def test_recorded_history_gives_the_same_fit_and_holds_no_word(tmp_path):
    async with Client(live(queries(5)), record=tmp_path / "past.jsonl") as client:
        for each in queries(5):
            await ask(client, each, strategy=Exhaustive())
    strategy = Adaptive.fit(read_history(tmp_path / "past.jsonl", ATTRIBUTES), ATTRIBUTES, K, 0.9)
    strategy.save(tmp_path / "plan.json")
    assert (
        strategy == fitted(5) == load_strategy(tmp_path / "plan.json") == pickle.loads(pickle.dumps(strategy))
    )
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 3
    written = "".join(path.read_text() for path in tmp_path.iterdir())
    assert [word for word in WORDS if word in written] == []
