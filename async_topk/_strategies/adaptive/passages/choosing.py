"""Decides between the passage search and the plan that reads no passages."""

from async_topk._strategies.adaptive.calibration import Calibration, Trials, queries_needed
from async_topk._strategies.adaptive.fitting import LEAST_ROUND_PRICE
from async_topk._strategies.adaptive.passages.fitting import HeldOut
from async_topk._strategies.adaptive.plan import Goal

# A promise gives way to an estimate only for a plan that rests on this many queries and costs this share.
_QUERIES_TO_MOVE, _COST_TO_MOVE = 10, 0.85


def passages_win(passages: HeldOut, other_trials: Trials, other: Calibration, goal: Goal) -> bool:
    """Whether the passage search costs less on held-out queries, by enough to be worth any lost promise."""
    if _price(passages.trials, goal) >= _price(other_trials, goal):
        return False
    queries, needed = len(passages.trials.costs), queries_needed(goal)
    if not queries < needed <= len(other_trials.costs):
        return True
    # Much of this history has no passages, as after an upgrade.
    own = passages.calibration(goal)
    saves = own.costs[own.knob] < _COST_TO_MOVE * other.costs[other.knob]
    return saves and queries >= _QUERIES_TO_MOVE and goal.confidence is None


def _price(trials: Trials, goal: Goal) -> float:
    return float(trials.cost_near(goal.recall) * (1 + LEAST_ROUND_PRICE) ** trials.rounds.mean())
