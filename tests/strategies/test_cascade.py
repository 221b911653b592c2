import pickle

import numpy as np
import pytest

from async_topk import ArgumentError, Attribute, Cascade, Field, Limits, Sample, top_k_blocking
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from tests.strategies.driving import brute_force, drive
from tests.strategies.test_budgeted import awkward_case

ROOMY = Limits(batch_size=1000)
ATTRIBUTES = [
    Attribute("noise", 0.05, 1, limits=ROOMY),
    Attribute("hint", 0.0, 1, limits=ROOMY),
    Attribute("model", 1.0, 20, limits=ROOMY),
    Attribute("age", -0.3, 3, limits=ROOMY),
]
LAYOUT = Layout(ATTRIBUTES)


def queries(count, rows=200, seed=0):
    """The cheap `hint` has no weight, but falls as the expensive `model` rises."""
    rng = np.random.default_rng(seed)
    matrices = rng.standard_normal((count, rows, 4))
    matrices[..., 1] = 0.3 * matrices[..., 1] - matrices[..., 2]
    return list(matrices + 5 * rng.standard_normal((count, 1, 4)))


def means(strategy, matrices, k=10, layout=LAYOUT, **options):
    outcomes = [replay(strategy, layout, matrix, k, **options) for matrix in matrices]
    return np.mean([(outcome.cost_fraction, outcome.recall) for outcome in outcomes], axis=0)


@pytest.fixture(scope="module")
def fitted():
    return Cascade.fit(queries(60), ATTRIBUTES)


@pytest.mark.parametrize("seed", range(25))
def test_direct_form_completes_the_best_partial_sums(seed):
    rng = np.random.default_rng(seed)
    layout, matrix, k = awkward_case(rng)
    while not layout.needed.any():
        layout, matrix, k = awkward_case(rng)
    matrix = matrix + rng.random(matrix.shape) / 1000
    column, complete = rng.choice(np.flatnonzero(layout.needed)), int(rng.integers(1, 30))
    cascade = Cascade(first=[layout.names[column]], complete=complete)
    search, _, _ = drive(cascade, layout, matrix, k, rng, withdraw=0.2)

    first = list(layout.group_of[column])
    partial = matrix[:, first] @ layout.scorer.weights[first]
    assert partial.any()
    shortlist = sorted(np.argsort(-partial, kind="stable")[: max(k, complete)])
    assert search.winners().tolist() == [shortlist[row] for row in brute_force(layout, matrix[shortlist], k)]
    assert search.open_rows() == 0


@pytest.mark.parametrize("score", [None, lambda rows: rows[:, 1] ** 3], ids=["sum", "model"])
def test_direct_form_follows_a_first_stage_that_only_predicts(score):
    attributes = [Attribute("retriever", 0, 0), Attribute("rerank", 1, 10)]
    rng = np.random.default_rng(0)
    matrix = rng.permutation(200)[:, None] + rng.random((200, 2)) * 5
    outcome = replay(Cascade(["retriever"], 20), Layout(attributes, score), matrix, 5)
    assert (outcome.recall, outcome.cost) == (1, 200)


@pytest.mark.parametrize("sign", [1, -1])
def test_direct_form_warns_if_its_predictor_points_the_other_way(sign):
    attributes, rising = [Attribute("retriever", 0, 0), Attribute("rerank", 1, 0)], np.arange(200)
    known = {"retriever": rising, "rerank": sign * rising}
    result = top_k_blocking(attributes, range(200), 1, strategy=Cascade(["retriever"], 20), known=known)
    assert (result.ids == [199], len(result.warnings)) == (sign > 0, sign < 0)


def test_direct_form_says_that_it_cannot_weigh_a_predictor():
    assert "cannot weigh 'hint'" in Cascade(["noise", "hint"], 20)._caveats(LAYOUT, 200, 10)[0]
    assert Cascade(["hint"], 20)._caveats(LAYOUT, 200, 10) == []


def test_tied_rows_do_not_make_up_for_a_better_one():
    rng = np.random.default_rng(0)
    attributes = [Attribute("hint", 0, 1), Attribute("grade", 1, 50)]

    def graded(count):
        latent = rng.normal(size=(count, 150, 1))
        noisy = latent + rng.normal(size=(count, 150, 2)) * [0.7, 0.3]
        return np.dstack([noisy[..., 0], np.digitize(noisy[..., 1], [0.5, 2])])

    assert means(Cascade.fit(graded(80), attributes), graded(200), layout=Layout(attributes))[1] > 0.94


@pytest.mark.parametrize("seed", range(25))
def test_awkward_data_budgets_and_failures(seed):
    rng = np.random.default_rng(seed)
    layout, matrix, k = awkward_case(rng)
    strategies = [Sample(0.4), Cascade(layout.names[:1], 15)]
    if layout.scorer.weights.any():
        terms = zip(layout.names, layout.scorer.weights, layout.prices.per_value, strict=True)
        history = [matrix[: rng.integers(1, 99)] for _ in range(rng.integers(1, 8))]
        strategies.append(Cascade.fit(history, [Attribute(*term) for term in terms], k=k))
    for strategy in strategies:
        budget = rng.random() * layout.prices.full_cost(len(matrix))
        search, _, cost = drive(strategy, layout, matrix, k, rng, budget=budget, withdraw=0.1, fail=0.1)
        assert cost <= budget + 1e-9
        assert len(set(search.winners())) == min(k, len(matrix))
        finished = search.finished_rows()
        assert np.array_equal(search.estimates()[finished], layout.scores(search.values[finished]))
        assert not search.done or set(search.winners()) <= set(finished)
        assert drive(strategy, layout, matrix, k, rng, withdraw=0.1, fail=0.1)[0].done


def test_fit_meets_its_target_cheaply_in_two_rounds(fitted):
    unseen = queries(100, seed=1)
    cost, recall = means(fitted, unseen)
    assert "hint" in fitted.first
    assert "model" not in fitted.first
    assert 0.935 < recall < 0.985
    assert cost < 0.3
    assert replay(fitted, LAYOUT, unseen[0], 10).rounds == 2
    assert fitted._caveats(LAYOUT, 200, 10) == []


def test_one_matrix_is_enough_and_says_so():
    cascades = [Cascade.fit(queries(1, seed=seed), ATTRIBUTES) for seed in range(10)]
    assert np.mean([means(each, queries(20, seed=99 + n))[1] for n, each in enumerate(cascades)]) > 0.93
    assert "rough estimate" in cascades[0]._caveats(LAYOUT, 200, 10)[0]


@pytest.mark.parametrize(("rows", "k"), [(200, 2), (200, 50), (2000, 10), (40, 10)])
def test_other_sizes_keep_most_of_the_recall(fitted, rows, k):
    assert means(fitted, queries(40, rows, seed=2), k)[1] > 0.9
    assert len(fitted._caveats(LAYOUT, rows, k)) == 1


def test_a_small_budget_picks_a_cheaper_first_stage(fitted):
    exacting = next(each for each in fitted._sweep() if "age" in each.first)
    unseen = queries(20, seed=3)
    assert means(exacting, unseen, budget=0.12 * LAYOUT.prices.full_cost(200))[1] > 0.75
    assert means(exacting, unseen, budget=0.02 * LAYOUT.prices.full_cost(200))[1] > 0.35
    assert not replay(exacting, LAYOUT, unseen[0], 10, budget=0.12 * LAYOUT.prices.full_cost(200)).done


def test_a_price_per_request_fills_the_request():
    attributes = [*ATTRIBUTES[:2], Attribute("model", 1, 0, request_cost=900), Attribute("age", -0.3, 0)]
    cascade = Cascade.fit(queries(30), attributes)
    search, _, _ = drive(cascade, Layout(attributes), queries(1, seed=4)[0], 10, np.random.default_rng(0))
    assert len(search.finished_rows()) == 100


def test_attributes_of_one_request_share_a_stage():
    async def view(ids, context):
        raise AssertionError("never called")

    attributes = [Attribute(name, 0.0, 0.5, Field(view, name)) for name in ("noise", "hint")] + ATTRIBUTES[2:]
    assert Cascade.fit(queries(30), attributes).first[:2] == ("noise", "hint")


def test_sweep_spans_both_knobs(fitted):
    sweep = fitted._sweep()
    recalls = [means(setting, queries(3, seed=5))[1] for setting in sweep]
    assert len({setting.first for setting in sweep}) > 2
    assert min(recalls) < 0.85
    assert max(recalls) == 1


def test_fit_reports_progress_and_pickles():
    seen = []
    cascade = Cascade.fit(queries(6), ATTRIBUTES, progress=seen.append)
    assert seen == sorted(seen)
    assert seen[-1] == 1
    assert pickle.loads(pickle.dumps(cascade)) == cascade


def test_sample_costs_and_finds_its_fraction():
    layout = Layout([Attribute("a", 1), Attribute("b", 1)])
    # The winners come first, so only a random choice of rows finds its share of them.
    matrix = np.repeat(np.arange(200.0)[::-1, None], 2, axis=1)
    cost, recall = np.mean([means(Sample(0.3, seed=s), [matrix], layout=layout) for s in range(100)], axis=0)
    assert cost == pytest.approx(0.3)
    assert recall == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Cascade("hint", 5), "list of attribute names"),
        (lambda: Cascade([], 5), "non-empty"),
        (lambda: Cascade(["hint", "hint"], 5), "repeats"),
        (lambda: Cascade(["hint"], 0), "complete"),
        (lambda: Cascade(["hunt"], 5)._check(LAYOUT), "'hunt'"),
        (lambda: Cascade.fit(queries(1), ATTRIBUTES, recall=95), "recall"),
        (lambda: Cascade.fit([], ATTRIBUTES), "empty"),
        (lambda: Cascade.fit(queries(1), ATTRIBUTES)._check(Layout(ATTRIBUTES[1:])), "fitted for"),
        (lambda: Sample(0), "fraction"),
        (lambda: Sample(0.5, seed=-1), "seed"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ArgumentError, match=message):
        build()
