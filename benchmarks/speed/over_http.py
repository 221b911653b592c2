"""The cases that run against the mock server."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from async_topk import PR, UB, Adaptive, Cascade, Exhaustive, Limits, MPro, RetryPolicy, Sample, Strategy
from async_topk.mock_server import Caps, Latency
from benchmarks.speed.contenders import Contender, K, bare_aiohttp, our_client, pointed_at
from benchmarks.speed.measuring import print_runs, print_speed_ups, race
from benchmarks.speed.server import serving
from benchmarks.workloads import Workload

RECALL = 0.95
ROUND_TRIP = 0.05

# The service whose time grows with its work: seconds a request, seconds a unit of cost, and its limits.
BASE_SECONDS, SECONDS_PER_COST = 0.005, 0.00005
BATCH_SIZE, CONCURRENCY = 32, 4
_QUERIES = 20


def fitted_strategies(workload: Workload, *names: str) -> dict[str, Strategy]:
    """Those that are named, or else the four that need history."""
    history, attributes = workload.train, workload.attributes
    adaptive = partial(Adaptive.fit, history, attributes, k=K, recall=RECALL)
    fits: dict[str, Callable[[], Strategy]] = {
        "Cascade": partial(Cascade.fit, history, attributes, k=K, recall=RECALL),
        "MPro": partial(MPro.fit, history, attributes),
        "UB": partial(UB.fit, history, attributes),
        "PR": partial(PR.fit, history, attributes, k=K),
        "Adaptive": adaptive,
        "Adaptive, 3 rounds": partial(adaptive, max_rounds=3),
        "Adaptive, unranked": partial(adaptive, ranked=False),
        "Exhaustive": Exhaustive,
        "Sample": partial(Sample, 0.1),
    }
    return {name: fits[name]() for name in names or ("Cascade", "MPro", "PR", "Adaptive")}


def _contenders(
    url: str, workload: Workload, limits: Limits, strategies: Mapping[str, Strategy], *, shared: bool = False
) -> dict[str, Contender]:
    attributes = pointed_at(url, workload.attributes, limits, shared=shared)
    ours = {name: partial(our_client, attributes, strategy) for name, strategy in strategies.items()}
    return {"gather": partial(bare_aiohttp, url, workload.attributes, limits), **ours}


async def priced_latency(
    workload: Workload, names: tuple[str, ...] = ("Adaptive", "Cascade"), queries: int = _QUERIES
) -> None:
    limits = Limits(batch_size=BATCH_SIZE, concurrency=CONCURRENCY)
    strategies = fitted_strategies(workload, *names)
    with serving(workload, latency=Latency(BASE_SECONDS, per_cost=SECONDS_PER_COST)) as url:
        runs = await race(_contenders(url, workload, limits, strategies), workload, queries, laps=4)
    print_runs(f"{workload.name}: 5 ms + 0.05 ms a cost unit, batch 32, concurrency 4", runs)
    print_speed_ups(runs)


async def priced_latency_of_the_paper(workload: Workload) -> None:
    await priced_latency(workload, ("PR", "MPro"), queries=8)


async def flat_latency(workload: Workload) -> None:
    limits = Limits(batch_size=max(map(len, workload.test)), concurrency=64)
    strategies = fitted_strategies(workload, "Cascade", "Adaptive, 3 rounds", "Adaptive")
    with serving(workload, latency=ROUND_TRIP) as url:
        runs = await race(_contenders(url, workload, limits, strategies), workload, _QUERIES, laps=4)
    print_runs(f"{workload.name}: a flat 50 ms, no caps", runs)
    median, slow = (runs["Adaptive, 3 rounds"].latency(percentile) / ROUND_TRIP for percentile in (50, 95))
    print(f"\nWith max_rounds=3 a query takes {median:.2f} round trips, {slow:.2f} at the 95th percentile.")


async def shared_cap(workload: Workload) -> None:
    full_cost = np.mean([len(matrix) for matrix in workload.test]) * sum(a.cost for a in workload.attributes)
    # Low enough that the cap, not the CPU, limits every contender.
    cap = float(3 * full_cost)
    limits = Limits(concurrency=64, cost_per_period=cap)
    strategies = fitted_strategies(workload)
    runs = {}
    with serving(workload, latency=0.005, shared_caps=Caps(cost_per_period=cap)) as url:
        for name, contender in _contenders(url, workload, limits, strategies, shared=True).items():
            # Each runs for long enough that the first, free period matters little.
            queries = 600 if name in ("Cascade", "Adaptive") else 50
            runs |= await race({name: contender}, workload, queries, at_once=50)
            await asyncio.sleep(limits.period)
    print_runs(f"{workload.name}: 50 queries at once, one cap of {cap:,.0f} cost units a second", runs)
    print()
    for name, run in runs.items():
        ratio = run.queries_a_second / runs["gather"].queries_a_second
        print(f"{name}: {run.queries_a_second:.1f} queries a second ({ratio:.1f}x)")


async def stalls(workload: Workload) -> None:
    strategy = Adaptive.fit(workload.train, workload.attributes, k=K, recall=RECALL)
    policies = {"Adaptive": None, "Adaptive, hedged": RetryPolicy(hedge_after="auto")}
    with serving(workload, latency=Latency(0.02, tail_share=0.02, tail_factor=20)) as url:
        contenders: dict[str, Contender] = {
            name: partial(
                our_client,
                pointed_at(url, workload.attributes, Limits(), shared=False, retry=retry),
                strategy,
            )
            for name, retry in policies.items()
        }
        runs = await race(contenders, workload, 300)
    print_runs(f"{workload.name}: 20 ms a request, and 2% of them 20 times that", runs)
    plain, hedged = runs.values()
    print(f"\nHedging costs {hedged.cost / plain.cost - 1:.1%} more.")


async def no_latency(workload: Workload) -> None:
    with serving(workload) as url:
        runs = await race(
            _contenders(url, workload, Limits(), {"Exhaustive": Exhaustive()}), workload, 600, laps=30
        )
    print_runs(f"{workload.name}: no latency, default limits", runs)
    bare, ours = (run.requests * run.queries_a_second for run in runs.values())
    print(f"\nExhaustive makes {ours:.0f} requests a second, {ours / bare:.2f}x bare aiohttp's {bare:.0f}.")
