"""Arguments, schedules, and strategies as values."""

import json
import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from async_topk import PR, UB, ArgumentError, Attribute, MPro
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from tests.strategies.driving import drive

ATTRIBUTES = [
    Attribute("a", 1, 4, bounds=(0, 1)),
    Attribute("b", -3, 6, bounds=(0, 1)),
    Attribute("c", 2, 1, bounds=(0, 1)),
    Attribute("free", 0.5, 0, bounds=(0, 1)),
    Attribute("unused", 0, 0),
]
LAYOUT = Layout(ATTRIBUTES)
MATRIX = np.random.default_rng(0).random((60, 5))


def strategies():
    return [
        MPro(),
        MPro.fit([MATRIX], ATTRIBUTES, schedule="A", seed=4),
        UB(schedule=["c", "b", "a", "free"], reorder=False),
        UB.fit([MATRIX], ATTRIBUTES),
        PR.fit([MATRIX], ATTRIBUTES, min_accuracy=0.9),
        PR.fit([MATRIX], ATTRIBUTES, alpha=0, reorder=False),
    ]


@pytest.mark.parametrize("kind", [UB, MPro, PR])
@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("B", ["b", "c", "a", "free"]),
        ("C", ["free", "c", "a", "b"]),
        ("D", ["free", "c", "b", "a"]),
        (["a", "unused", "free", "b", "c"], ["a", "free", "b", "c"]),
    ],
)
def test_schedules_set_the_order_of_reading(kind, schedule, expected):
    strategy = kind.fit([MATRIX], ATTRIBUTES, schedule=schedule)
    _, probes, _ = drive(strategy, LAYOUT, MATRIX[:1], 1, np.random.default_rng(0))
    assert [LAYOUT.names[column] for _, column in probes] == expected


def test_schedule_a_follows_its_seed():
    orders = [
        PR.fit([MATRIX], ATTRIBUTES, schedule="A", seed=seed // 2, alpha=0.1).schedule for seed in range(12)
    ]
    assert orders[::2] == orders[1::2]
    assert len(set(orders)) > 3


def test_strategies_are_values():
    for strategy in strategies():
        saved = json.loads(json.dumps(strategy._to_json(), allow_nan=False))
        assert type(strategy)._from_json(saved) == pickle.loads(pickle.dumps(strategy)) == strategy
        with pytest.raises(FrozenInstanceError):
            strategy.schedule = "B"
    assert len(set(strategies() + strategies())) == len(strategies())


def test_reprs_show_the_settings():
    shown = [repr(strategy) for strategy in strategies()]
    assert shown[:2] == ["MPro(schedule='D')", "MPro(schedule='A', seed=4, bounds from history)"]
    assert shown[-1] == "PR(schedule=('free', 'c', 'b', 'a'), alpha=0.0, k=10, reorder=False)"


@pytest.mark.parametrize(
    ("number", "damage"),
    [
        (0, {"schedule": "E"}),
        (0, {"history": {}}),
        (2, {"reorder": "no"}),
        (4, {"lines": []}),
        (4, {"schedule": ["a", "a", "b", "c"]}),
        (4, {"schedule": "D"}),
        (4, {"alpha": 2}),
        (4, {"reach": None}),
        (4, {"k": 0}),
        (4, {"rows": [1]}),
    ],
)
def test_damaged_saved_strategies_are_refused(number, damage):
    strategy = strategies()[number]
    with pytest.raises((KeyError, TypeError, ValueError)):
        type(strategy)._from_json(strategy._to_json() | damage)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be a whole number"),
        ({"schedule": "d"}, "schedule must be one of 'A', 'B', 'C', 'D', 'learned'"),
        ({"schedule": [0, 1, 2, 3]}, "list of attribute names"),
        ({"schedule": ["a", "b"]}, r"leaves out \['c', 'free'\]"),
        ({"schedule": ["a", "a"]}, "'a' more than once"),
        ({"schedule": ["z"]}, "schedule names 'z'"),
        ({"alpha": 1.5}, "alpha must be at most 1"),
        ({"alpha": 0.1, "max_cost": 0.5}, "only one of alpha and max_cost"),
        ({"min_accuracy": 95}, "min_accuracy must be at most 1"),
        ({"reorder": "yes"}, "reorder must be True or False"),
        ({"progress": True}, "progress must be a function"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ArgumentError, match=message):
        PR.fit([MATRIX], ATTRIBUTES, **options)


def test_history_too_large_to_square_is_refused():
    with pytest.raises(ArgumentError, match="for 'b', too large"):
        PR.fit([MATRIX * [1, 1e200, 1, 1, 1]], ATTRIBUTES)


@pytest.mark.parametrize("kind", [UB, MPro])
def test_missing_bounds_are_named(kind):
    with pytest.raises(
        ArgumentError, match=f"{kind.__name__} needs bounds, but none are declared for 'new';"
    ):
        kind()._check(Layout([*ATTRIBUTES, Attribute("new", 1)]))


@pytest.mark.parametrize("kind", [UB, MPro, PR])
def test_a_fit_serves_other_prices_but_not_other_weights(kind):
    strategy = kind.fit([MATRIX], ATTRIBUTES)
    strategy._check(Layout([replace(ATTRIBUTES[0], cost=9), *ATTRIBUTES[1:]]))
    with pytest.raises(ArgumentError, match=r"fitted with weight 1\.0 for attribute 'a'"):
        strategy._check(Layout([replace(ATTRIBUTES[0], weight=9), *ATTRIBUTES[1:]]))


def test_pr_says_when_a_query_is_unlike_its_history():
    strategy = PR.fit([MATRIX], ATTRIBUTES)
    assert strategy._caveats(LAYOUT, 70, 10) == []
    assert "k=10" in strategy._caveats(LAYOUT, 70, 3)[0]
    assert "60 candidates" in strategy._caveats(LAYOUT, 700, 10)[0]


def test_the_sweep_runs_from_cheap_to_accurate():
    swept = PR.fit([MATRIX], ATTRIBUTES)._sweep()
    alphas = [strategy.alpha for strategy in swept]
    first, last = (replay(strategy, LAYOUT, MATRIX, 10) for strategy in (swept[0], swept[-1]))
    assert alphas == sorted(alphas, reverse=True)
    assert first.cost < last.cost
    assert first.recall < last.recall == 1


def test_replacing_alpha_takes_effect():
    replaced = replace(PR.fit([MATRIX], ATTRIBUTES), alpha=0.3)
    assert replaced == PR.fit([MATRIX], ATTRIBUTES, alpha=0.3)


def test_schedule_a_is_unrelated_to_weights_drawn_with_its_seed():
    weights = np.random.default_rng(0).random(8)
    attributes = [Attribute(f"a{j}", weight) for j, weight in enumerate(weights)]
    schedule = PR.fit([np.eye(8)], attributes, schedule="A", seed=0, alpha=0.1).schedule
    assert schedule != tuple(f"a{j}" for j in np.argsort(weights))


def test_a_model_is_refused_with_what_to_use_instead():
    for strategy in strategies():
        with pytest.raises(
            ArgumentError, match=rf"^{type(strategy).__name__} needs .* weighted sum.* Adaptive"
        ):
            strategy._check(Layout(ATTRIBUTES, lambda values: values[:, 0]))


@pytest.mark.parametrize("strategy", [MPro(), UB()], ids=repr)
def test_declared_bounds_serve_any_weights(strategy):
    layout = LAYOUT.with_weights({"a": -5, "b": 0.2, "c": 0})
    strategy._check(layout)
    search, probes, _ = drive(strategy, layout, MATRIX, 4, np.random.default_rng(0))
    assert search.proven().tolist() == np.argsort(MATRIX @ [5, -0.2, 0, -0.5, 0])[:4].tolist()
    assert {column for _, column in probes} == {0, 1, 3}
    with pytest.raises(ArgumentError, match="none are declared for 'unused'"):
        strategy._check(LAYOUT.with_weights({"unused": 1}))


@pytest.mark.parametrize("kind", [UB, MPro, PR])
def test_a_fit_notices_a_changed_scale(kind):
    strategy = kind.fit([MATRIX], ATTRIBUTES)
    profile = strategy._fitted_for().profile
    usual, scaled = (
        drive(strategy, LAYOUT, MATRIX * [1, 1, scale, 1, 1], 10, np.random.default_rng(0))[0]
        for scale in (1, 100)
    )
    assert profile.caveats(usual) == []
    assert "'c'" in profile.caveats(scaled)[0]
