"""What the workers of one folder have seen together, for one set of attributes.

The history is shared by all goals, and is divided into periods in which the traffic was of one kind. Plans
are fitted on the current period. Earlier ones are kept with their plans, since their traffic may come back.
"""

import operator
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from async_topk._tuning.changes import Watch

# A query of which less than this share was read says too little about its losers to be fitted on.
LEAST_COVERAGE = 0.5
QUICK_PLAN = "the recall is an estimate, from a first quick plan"

# The usual traffic is likely to be among the longest periods, and a recurring trouble among the latest.
_LONGEST_PERIODS, _LATEST_PERIODS = 2, 3
_LATEST_PLANS = 4
_MOST_BYTES = 256 << 20
_MOST_TRACKS = 32


def new_name() -> str:
    """Later names sort after earlier ones."""
    return f"{time.time_ns():020d}-{secrets.token_hex(4)}"


class Entry(NamedTuple):
    """An entry describes one recorded query.

    number: how many queries had been recorded, with this one.
    coverage: the share of its candidates that were read, which a budget or a timeout may have limited.
    size: about how many bytes it takes.
    summary, sketch: packed as summary.py says. They are empty until a query of format 1 has been opened.
    """

    name: str
    number: int
    coverage: float = 1.0
    has_passages: bool = False
    size: int = 0
    summary: str = ""
    sketch: str = ""


@dataclass
class Period:
    """A period holds the recorded queries of one kind of traffic, oldest first."""

    name: str = field(default_factory=new_name)
    entries: list[Entry] = field(default_factory=list)

    @property
    def usable(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.coverage >= LEAST_COVERAGE]


@dataclass
class SavedPlan:
    """A saved plan describes one fit.

    key: stands for the weights and prices.
    recorded: the state's count at the fit.
    history, with_passages: how many queries it was fitted on, and how many of them had passages.
    rounds: the round trips that queries had time for, or None if they had enough.
    provisional: it is a quick first plan, or some of its history has since been set aside.
    caveat: why it promises nothing, where the strategy itself does not know.
    recalls: those of its latest audits.
    """

    file: str
    key: str
    period: str
    recorded: int
    history: int
    with_passages: int = 0
    rounds: int | None = None
    provisional: bool = False
    promised: bool = False
    expected_recall: float | None = None
    expected_cost: float | None = None
    advice: str = ""
    caveat: str = ""
    recalls: list[float] = field(default_factory=list)


class Totals(NamedTuple):
    """Totals are the running sums of one goal. `recall` is summed over the audits."""

    queries: int = 0
    cost: float = 0.0
    saved: float = 0.0
    audits: int = 0
    recall: float = 0.0

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*map(operator.add, self, other))

    def minus(self, other: "Totals") -> "Totals":
        return Totals(*map(operator.sub, self, other))


@dataclass
class Doubt:
    """A doubt is the evidence so far that the plans of a period have gone stale.

    wealth: the `RecallMonitor`'s.
    shortfall: a CUSUM of how far audits fell under the target.
    drifts: a CUSUM of the queries whose values lay far outside the history.
    audits_owed: how many more audits the `Watch` or a review has asked for.
    since: the state's `recorded` when there was last no sign of trouble.
    """

    wealth: list[float] = field(default_factory=list)
    shortfall: float = 0.0
    drifts: int = 0
    audits_owed: int = 0
    since: int = 0


@dataclass
class Track:
    """A track holds all that belongs to one goal.

    goal: the arguments of `SelfTuning` that state it. Format 1 did not keep them.
    timeline: the totals at about even steps, for the plot.
    pinned: the file of the plan that an operator has pinned. pin_is_stale: audits have found it stale.
    last_read: the number of the last query that was meant to be read in full.
    obstacle: what kept that query from teaching all it could. fruitless: how many in a row taught nothing.
    audits_are_blind: its plan was cut short, and had skipped a predictor, so no row was read in full.
    rounds: the limit on round trips to fit for. rounds_seen: what the latest queries had time for.
    exact_share: what an exact search costs as a share of reading everything, where bounds let it stop early.
    reviewed: the state's `recorded` at the last review. next_trial: that at which a trial fit is allowed.
    """

    goal: dict[str, Any] = field(default_factory=dict)
    totals: Totals = field(default_factory=Totals)
    timeline: list[Totals] = field(default_factory=list)
    restarts: int = 0
    plans: list[SavedPlan] = field(default_factory=list)
    pinned: str = ""
    pin_is_stale: bool = False
    fit_error: str = ""
    doubt: Doubt = field(default_factory=Doubt)
    watch: Watch = field(default_factory=Watch)
    last_read: int = 0
    obstacle: str = ""
    fruitless: int = 0
    audits_are_blind: bool = False
    rounds: int | None = None
    rounds_seen: list[int] = field(default_factory=list)
    exact_share: float | None = None
    reviewed: int = 0
    next_trial: int = 0

    def ranked_plans(self, period: str, key: str | None = None) -> list[SavedPlan]:
        """The plans in the order in which to use them: pinned, of this period, for this key, latest."""
        latest_first = self.plans[::-1]
        return sorted(
            latest_first,
            key=lambda plan: (plan.file != self.pinned, plan.period != period, key not in (None, plan.key)),
        )

    def is_stale(self, plan: SavedPlan, period: str) -> bool:
        if plan.file == self.pinned:
            return self.pin_is_stale
        return plan.period != period

    def add_plan(self, plan: SavedPlan) -> None:
        self.plans.append(plan)
        self.fit_error, self.audits_are_blind = "", False
        # The new plan reads other rows, so what was usual among the old one's says nothing.
        self.watch = Watch()

    def trust_anew(self, recorded: int) -> None:
        self.doubt, self.watch, self.next_trial = Doubt(since=recorded), Watch(), 0
        self.audits_are_blind = False


@dataclass
class State:
    """The state is all that a folder knows, apart from the recorded values and the plans themselves.

    periods: the last one is the current one.
    tracks: by the digest of their goal. The last one was used last.
    recorded: how many queries were ever recorded.
    unfinished_fits: how many fits have begun since one last ended.
    """

    periods: list[Period] = field(default_factory=lambda: [Period()])
    tracks: dict[str, Track] = field(default_factory=dict)
    recorded: int = 0
    unfinished_fits: int = 0

    @property
    def period(self) -> Period:
        return self.periods[-1]

    def find_track(self, goal: str) -> Track | None:
        # A folder of format 1 that has no plan does not say which goal its counts are for.
        return self.tracks.get(goal) or self.tracks.get("")

    def use_track(self, goal: str) -> Track:
        track = self.tracks.pop(goal, None) or self.tracks.pop("", None) or Track()
        self.tracks[goal] = track
        if len(self.tracks) > _MOST_TRACKS:
            del self.tracks[next(iter(self.tracks))]
        return track

    def add(self, entry: Entry) -> None:
        self.recorded += 1
        self.period.entries.append(entry._replace(number=self.recorded))

    def set_aside(self, entries: Sequence[Entry]) -> None:
        """Takes queries out of the current period. Plans that learned from them are fitted again."""
        names = {entry.name for entry in entries}
        self.period.entries = [entry for entry in self.period.entries if entry.name not in names]
        for track in self.tracks.values():
            for plan in track.plans:
                if plan.period == self.period.name and any(e.number <= plan.recorded for e in entries):
                    plan.provisional = True

    def move_to(self, period: Period, entries: Sequence[Entry]) -> None:
        """Makes a new or an earlier period the current one, and moves these latest queries into it."""
        self.set_aside(entries)
        period.entries = [*period.entries, *entries]
        self.periods = [*(each for each in self.periods if each.name != period.name), period]
        for track in self.tracks.values():
            if not track.pinned:
                track.trust_anew(self.recorded)

    def start_afresh(self) -> None:
        """Forgets the history and the plans. The bill stays, since it was paid."""
        self.periods, self.unfinished_fits = [Period()], 0
        self.tracks = {
            goal: Track(old.goal, old.totals, old.timeline, old.restarts, doubt=Doubt(since=self.recorded))
            for goal, old in self.tracks.items()
        }

    def trim(self, most_records: int, fewest_records: int) -> None:
        """Keeps the folder bounded. The current period has the first claim on the room."""
        earlier = [period for period in self.periods[:-1] if period.entries]
        longest = sorted(earlier, key=lambda period: len(period.usable))[-_LONGEST_PERIODS:]
        names = {period.name for period in (*longest, *earlier[-_LATEST_PERIODS:], self.period)}
        self.periods = [period for period in self.periods if period.name in names]
        room = _MOST_BYTES
        for period in reversed(self.periods):
            kept: list[Entry] = []
            for entry in reversed(period.entries[-most_records:]):
                room -= entry.size
                if room >= 0 or len(kept) < fewest_records:
                    kept.append(entry)
            period.entries = kept[::-1]
        for track in self.tracks.values():
            latest = {(plan.period, plan.key): plan.file for plan in track.plans if plan.period in names}
            files = {track.pinned, *list(latest.values())[-4 * _LATEST_PLANS :]}
            files.update(plan.file for plan in track.plans[-_LATEST_PLANS:])
            track.plans = [plan for plan in track.plans if plan.file in files]

    def names(self) -> set[str]:
        """The names of all its recorded queries and the files of all its plans."""
        records = {entry.name for period in self.periods for entry in period.entries}
        return records | {plan.file for track in self.tracks.values() for plan in track.plans}
