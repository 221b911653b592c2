"""Draws everything about one run from a seed: data, prices, limits, faults and queries."""

import math
from dataclasses import dataclass, replace
from functools import cache
from random import Random

import numpy as np

from async_topk import PR, UB, Adaptive, Attribute, Cascade, Exhaustive, Limits, MPro, RetryPolicy, Sample
from async_topk.mock_server import Caps, Faults, Latency

TRANSIENT_FAULTS = (
    "throttle",
    "throttle_with_seconds",
    "throttle_with_date",
    "unavailable",
    "error_before_charge",
    "error_after_charge",
    "drop_before_charge",
    "drop_after_charge",
    "cut_off",
    "stall",
)
EXACT_STRATEGIES = {
    "default": lambda *_: None,
    "Exhaustive": lambda *_: Exhaustive(),
    "UB": lambda *_: UB(),
    "MPro": lambda *_: MPro(),
}
APPROXIMATE_STRATEGIES = {
    "fitted MPro": lambda history, attributes: MPro.fit(history, attributes),
    "PR": lambda history, attributes: PR.fit(history, attributes, k=3, alpha=0.05),
    "Sample": lambda *_: Sample(0.5),
    "Cascade": lambda history, attributes: Cascade.fit(history, attributes, k=3, recall=0.8),
    "Adaptive": lambda history, attributes: Adaptive.fit(history, attributes, k=3, recall=0.8),
    "staged Adaptive": lambda history, attributes: Adaptive.fit(history, attributes, k=3, max_rounds=2),
}


@dataclass
class Plan:
    """One query. Its `name` travels in the context, so the server's log shows what each one spent."""

    name: str
    table: int
    ids: list
    k: int
    strategy: str
    budget: float | None
    timeout: float | None
    on_error: str
    start: float
    cancel_after: float | None
    cancel_turns: list
    streamed: bool


@cache
def fitted(market, name):
    schedule = Schedule(market, market)
    return (EXACT_STRATEGIES | APPROXIMATE_STRATEGIES)[name](schedule.history, schedule.attributes)


class Schedule:
    """One run. Its attributes, prices and history are drawn from `market`, and all else from `seed`.

    Fitting takes as long as the run itself, so the schedules of one market share their fitted strategies.
    """

    def __init__(self, seed, market):
        self.seed, self._market = seed, market
        self._random = Random(market)
        self._numbers = np.random.default_rng(market)
        pick = self._pick

        self.names = list("abcde"[: pick(1, 2, 3, 3, 4, 5)])
        self.groups = (
            {"pair": self._random.sample(self.names, 2)} if self.names[1:] and self._chance(0.3) else {}
        )
        grouped = self.groups.get("pair", [])
        self.endpoints = [name for name in self.names if name not in grouped] + list(self.groups)

        limits, policies = self._limits_and_policies()
        self.attributes = [
            self._attribute(name, limits[self.endpoint_of(name)], policies[self.endpoint_of(name)])
            for name in self.names
        ]

        if not any(attribute.weight for attribute in self.attributes):
            self.attributes[0] = replace(self.attributes[0], weight=1)

        self._steps = [pick(None, None, 1, 4) for _ in self.names]
        self._gaps = pick(0, 0, 0.1, 0.6)
        self._draw_tables()
        self.history = [self._matrix(30) for _ in range(6)]

        if seed != market:
            self._random, self._numbers = Random(seed), np.random.default_rng(seed)
            limits, policies = self._limits_and_policies()
            self.attributes = [
                replace(each, limits=limits[endpoint], retry=policies[endpoint])
                for each, endpoint in zip(self.attributes, map(self.endpoint_of, self.names), strict=True)
            ]
            self._draw_tables()
        self.bounds_hold = self._chance(0.9)
        if not self.bounds_hold:
            for table in self.tables:
                table[self._numbers.random(table.shape) < 0.05] = pick(-50, 50, 0.5)

        self.server_options = self._server_options(limits)
        self.cache = pick(None, None, "memory", "slow", "flaky")
        self.audit = pick(0, 0, 0, 0, 1)
        self.plans = [self._plan(f"q{number}") for number in range(pick(1, 2, 3, 4, 8))]
        self.close_after = pick(0, 0.02, 0.5) if self._chance(0.08) else None
        self.close_turns = self._turns()

    def endpoint_of(self, name):
        return "pair" if name in self.groups.get("pair", []) else name

    def strategy(self, name):
        return fitted(self._market, name)

    def _limits_and_policies(self):
        self.shares_limits = self._chance(0.25)
        limits = self._for_each_endpoint(self._limits, alike=self.shares_limits)
        policies = self._for_each_endpoint(self._policy, alike=self._chance(0.5))
        self.hedged = any(policy.hedge_after for policy in policies.values())
        return limits, policies

    def _draw_tables(self):
        rows = self._pick(1, 5, 20, 40, 40, 80)
        self.ids = self._pick(list(range(rows)), [f"id {row:03}" for row in range(rows)])
        self.tables = [self._matrix(rows) for _ in range(self._pick(1, 1, 2))]

    def _pick(self, *options):
        return self._random.choice(options)

    def _chance(self, share):
        return self._random.random() < share

    def _turns(self):
        """Turns of the loop to let pass. Races hide between two steps of the same instant."""
        return self._random.randrange(25)

    def _for_each_endpoint(self, draw, *, alike):
        return dict.fromkeys(self.endpoints, draw()) if alike else {name: draw() for name in self.endpoints}

    def _attribute(self, name, limits, policy):
        pick = self._pick
        return Attribute(
            name,
            weight=pick(1, 1, 2, 0.25, -0.5, -3, 0),
            cost=pick(1, 1, 0.1, 0.7, 5, 0),
            request_cost=pick(0, 0, 0, 0.3, 10),
            bounds=pick((0, 1), (-2, 2), (1, 5)),
            missing=pick(0, 0, 1, -4),
            limits=limits,
            retry=policy,
            context_keys=["table"],
        )

    def _limits(self):
        pick = self._pick
        rates = [{"ids_in_flight": 12}, {"requests_per_period": 4}, {"ids_per_period": 25}]
        extra = pick({}, {}, {}, {"cost_per_period": 60}, *rates)
        return Limits(
            batch_size=pick(2, 5, 16, 16, 100), concurrency=pick(1, 2, 4, 8), period=pick(0.1, 1, 5), **extra
        )

    def _policy(self):
        pick = self._pick
        if self._chance(0.3):
            return RetryPolicy()
        return RetryPolicy(
            attempts=pick(1, 2, 5, 10),
            timeout=pick(0.1, 1, 30, None),
            wait_initial=pick(0, 0.05, 1),
            retry_after_max=pick(2, 120),
            retry_ratio=pick(0, 0.4, 2),
            breaker_failures=pick(1, 3, 10),
            breaker_cooldown=pick(0, 0.3, 2),
            hedge_after=pick(None, None, "auto", 0.005, 0.2),
        )

    def _matrix(self, rows):
        # Columns share a factor, so that there is something to prune, and steps make ties.
        common = self._numbers.random((rows, 1))
        shares = (common + self._numbers.random((rows, len(self.names)))) / 2
        for column, steps in enumerate(self._steps):
            if steps:
                shares[:, column] = np.round(shares[:, column] * steps) / steps
        low, high = np.array([attribute.bounds for attribute in self.attributes]).T
        return np.where(self._numbers.random(shares.shape) < self._gaps, np.nan, low + shares * (high - low))

    def _server_options(self, limits):
        pick = self._pick
        self.faulty = self._chance(0.85)
        options = {
            "groups": self.groups,
            "latency": self._for_each_endpoint(self._latency, alike=False),
            "faults": self._for_each_endpoint(self._faults, alike=False) if self.faulty else None,
            "idempotent": self._chance(0.3),
            "seed": self.seed,
        }
        self.caps = pick(None, "known", "unknown")
        if self.caps == "unknown":
            options["caps"] = self._for_each_endpoint(self._unknown_caps, alike=False)
        elif self.caps == "known" and self.shares_limits:
            options["shared_caps"] = caps_like(limits[self.endpoints[0]])
        elif self.caps == "known":
            options["caps"] = {name: caps_like(own) for name, own in limits.items()}
        return options

    def _latency(self):
        pick = self._pick
        return Latency(
            pick(0, 0.01, 0.01, 0.04),
            per_id=pick(0, 0, 0.003),
            spread=pick(0, 0.7),
            tail_share=pick(0, 0, 0.1),
        )

    def _faults(self):
        pick = self._pick
        kinds = self._random.sample(TRANSIENT_FAULTS, pick(1, 2, 5))
        total = pick(0, 0.05, 0.2, 0.2, 0.5)
        shares = dict.fromkeys(kinds, total / len(kinds))
        if self._chance(0.1):
            shares[pick("not_json", "wrong_length")] = 0.1
        start = pick(0, 0.03, 1)
        return Faults(
            **shares,
            retry_after=pick(0, 1, 5),
            stall_seconds=pick(0.5, 100),
            burst=pick(1, 1, 4, 15),
            outages=[(start, start + pick(0.2, 3, math.inf))] if self._chance(0.15) else [],
            bad_ids=self._random.choices(self.ids, k=pick(1, 3)) if self._chance(0.08) else [],
        )

    def _unknown_caps(self):
        pick = self._pick
        return Caps(
            batch_size=pick(None, 3, 10),
            concurrency=pick(None, 1, 3),
            requests_per_period=pick(None, None, 5),
            send_retry_after=self._chance(0.5),
        )

    def _plan(self, name):
        pick = self._pick
        ids = self._random.sample(self.ids, pick(len(self.ids), len(self.ids), len(self.ids) // 2))
        cells = len(ids) * sum(attribute.cost for attribute in self.attributes)
        full_cost = cells + sum(attribute.request_cost for attribute in self.attributes)
        return Plan(
            name=name,
            table=self._random.randrange(len(self.tables)),
            ids=ids,
            k=pick(1, 3, 3, 10),
            strategy=Random(f"{self.seed} {name}").choice([*EXACT_STRATEGIES, *APPROXIMATE_STRATEGIES]),
            budget=full_cost * pick(0, 0.1, 0.5, 1, 1.3, 3) if self._chance(0.4) else None,
            timeout=pick(0, 0.01, 0.05, 0.5, 3, 60) if self._chance(0.3) else None,
            on_error=pick("raise", "degrade"),
            start=pick(0, 0, 0, 0.01, 0.3, 4),
            cancel_after=pick(0, 0.005, 0.01, 0.02, 0.1, 2) if self._chance(0.2) else None,
            cancel_turns=pick([0], [self._turns()], [self._turns(), pick(1, 2, 3)]),
            streamed=self._chance(0.25),
        )


def caps_like(limits):
    return Caps(**{name: value for name, value in vars(limits).items() if value and name != "shared"})
