"""`async-topk demo`"""

import asyncio
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import aclosing
from statistics import fmean
from typing import NamedTuple

import numpy as np

from async_topk._checks import real_number, whole_number
from async_topk._cli import demo_rerank
from async_topk._cli.results import print_winners
from async_topk._cli.strategies import DEFAULT_K, fit_kind
from async_topk._cli.terminal import Advance, Exit, amount, print_table, progress_bar, run_until_stopped
from async_topk._client import Client
from async_topk._data import Flights, load_flights
from async_topk._result import Result
from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.paper import MPro
from async_topk.mock_server import Latency, MockServer

_LATENCY = Latency(0.003, per_cost=0.00003, spread=0.2)
# Recall over a few days is noisy, so those that trade it for cost get every day.
_QUICK = ("Adaptive", "Cascade")
_ABOUT = {
    "Adaptive": "learned, for a recall",
    "Cascade": "tuned two-stage rerank",
    "PR": "the paper's estimator",
    "MPro": "exact, from bounds",
    "Exhaustive": "reads everything",
}


class DayOutcome(NamedTuple):
    """This is the outcome of one day's query under one strategy."""

    day: str
    result: Result
    recall: float
    seconds: float


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--days", type=int, default=2, metavar="N", help="for PR, MPro and Exhaustive, of 15 (default 2)"
    )
    parser.add_argument("--recall", type=float, default=0.95, metavar="R", help="the target (default 0.95)")
    others = parser.add_subparsers(dest="demo", title="another demo", metavar="[rerank]")
    summary = "time a real reranker on this machine, with and without async-topk"
    demo_rerank.add_arguments(others.add_parser("rerank", help=summary, allow_abbrev=False))


def run(options: Namespace) -> Exit:
    if options.demo == "rerank":
        return demo_rerank.run(options)
    recall = real_number("--recall", options.recall, above=0, maximum=1)
    flights = load_flights()
    count = min(whole_number("--days", options.days), len(flights.test))
    days = [flights.test.queries[number * len(flights.test) // count] for number in range(count)]
    print(
        f"Finding each day's {DEFAULT_K} most disrupted New York flights, "
        f"by {len(flights.attributes)} priced attributes.\n"
        f"Fitting on {len(flights.train)} days of 2013 for recall {recall:g}, "
        f"then querying {len(flights.test)} unseen days over HTTP.\n",
        flush=True,
    )
    strategies: list[Strategy] = []
    for kind in ("adaptive", "cascade", "pr"):
        with progress_bar(f"Fitting {kind}") as advance:
            strategies.append(
                fit_kind(kind, flights.train, flights.attributes, DEFAULT_K, {"recall": recall}, advance)
            )
    runs, charged = run_until_stopped(_query_all(flights, days, [*strategies, MPro(), Exhaustive()]))
    _report(runs, charged)
    return Exit.COMPLETE


async def _query_all(
    flights: Flights, few_days: Sequence[str], strategies: Sequence[Strategy]
) -> tuple[dict[str, list[DayOutcome]], float]:
    test = flights.test
    values, ids = dict(zip(test.queries, test, strict=True)), dict(zip(test.queries, test.ids, strict=True))
    runs: dict[str, list[DayOutcome]] = {}
    async with (
        MockServer(flights.attributes, values, ids=ids, latency=_LATENCY) as server,
        Client(server.attributes) as client,
    ):
        for strategy in strategies:
            name = type(strategy).__name__
            days = test.queries if name in _QUICK else few_days
            with progress_bar(name) as advance:
                runs[name] = [
                    await _query(client, server, strategy, day, advance, number / len(days))
                    for number, day in enumerate(days)
                ]
    return runs, server.bill.cost


async def _query(
    client: Client, server: MockServer, strategy: Strategy, day: str, advance: Advance, done: float
) -> DayOutcome:
    ids, clock = server.ids(day), asyncio.get_running_loop().time
    started = clock()
    async with aclosing(
        client.stream(ids, DEFAULT_K, strategy=strategy, context={"query": day})
    ) as snapshots:
        async for snapshot in snapshots:
            advance(done, f"{day}: spent {snapshot.cost_fraction:4.0%}, {snapshot.open_rows} flights open")
    seconds = clock() - started
    assert snapshot.result is not None
    scores = Layout(server.attributes).scores(np.nan_to_num(server.values(day)))
    winners = np.array([ids.index(id_) for id_ in snapshot.ids])
    return DayOutcome(day, snapshot.result, recall_of(winners, scores, DEFAULT_K), seconds)


def _report(runs: dict[str, list[DayOutcome]], charged: float) -> None:
    first = runs["Adaptive"][0]
    print(f"Adaptive's winners for {first.day}, at {first.result.cost_fraction:.1%} of the full cost:\n")
    print_winners(first.result)
    print("\nA day on average:\n")
    rows = (
        (
            name,
            len(own),
            f"{fmean(run.result.cost_fraction for run in own):.1%}",
            f"{fmean(run.recall for run in own):.3f}",
            f"{fmean(run.result.bill.requests for run in own):.0f}",
            f"{fmean(run.seconds for run in own) * 1000:.0f} ms",
            _ABOUT[name],
        )
        for name, own in runs.items()
    )
    print_table(("Strategy", ">Days", ">Cost", ">Recall", ">Requests", ">Time", ""), rows)
    counted_cost = sum(run.result.cost for own in runs.values() for run in own)
    print(f"\nIn all, the client counted {amount(counted_cost)} and the server charged {amount(charged)}.")
    print("To go through the steps yourself: async-topk mock --init")
