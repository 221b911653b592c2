"""A strategy that no longer fits its queries says so."""

import warnings

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    Attribute,
    Cascade,
    Client,
    StaleStrategyWarning,
    load_strategy,
)

pytestmark = pytest.mark.looptime

WEIGHTS = [1.0, 0.4, 0.5]


def draw(rng, rows=200):
    return np.exp(0.4 * rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, 3)))


def from_context(column):
    async def read(ids, context):
        return context["table"][ids, column]

    return read


def attributes():
    terms = enumerate(zip(WEIGHTS, (1, 3, 40), strict=True))
    return [Attribute(f"a{j}", weight, cost, from_context(j)) for j, (weight, cost) in terms]


@pytest.fixture(scope="module", params=[Adaptive, Cascade])
def fitted(request):
    rng = np.random.default_rng(0)
    return request.param.fit([draw(rng) for _ in range(45)], attributes())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ([1, 1, 1], None),
        ([100, 1, 1], "'a0' vary far more"),
        ([1, 1, 100], "'a2' vary far more"),
        ([0.01, 1, 1], "'a0' vary far less"),
        ([1, np.nan, 1], "'a1' are missing"),
        ([1, 1, np.nan], "'a2' are missing"),
    ],
)
async def test_values_far_outside_the_history_are_not_calibrated(fitted, change, named):
    rng = np.random.default_rng(1)
    async with Client(attributes()) as client:
        for _ in range(8 if named else 100):
            result = await client.top_k(range(200), strategy=fitted, context={"table": draw(rng) * change})
            assert result.calibrated == (named is None)
            assert named is None or any(named in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 1e9, 0.6 * 44 * 200])
@pytest.mark.parametrize("shifted", [False, True])
async def test_the_alarm_fires_under_any_budget_though_client_and_strategy_are_made_anew(
    fitted, budget, shifted, tmp_path
):
    fitted.save(tmp_path / "plan.json")
    rng, served = np.random.default_rng(2), attributes()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(25):
            table = draw(rng)
            table[:, 2] = 30 * rng.permutation(table[:, 2]) if shifted else table[:, 2]
            async with Client(served, audit=1) as client:
                strategy = load_strategy(tmp_path / "plan.json")
                result = await client.top_k(
                    range(200), strategy=strategy, context={"table": table}, budget=budget
                )
            in_full = budget is None or budget == 1e9
            assert (result.audited_recall is not None, result.stop_reason) == (in_full, "complete")
            assert in_full or (result.cost <= budget and "what the budget allowed" in result.warnings[0])
    assert any(each.category is StaleStrategyWarning for each in caught) == shifted
