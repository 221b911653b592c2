"""The digests under which a folder keeps things. Stored folders depend on them, so they never change."""

from collections.abc import Sequence
from typing import Any

from async_topk._attribute import Attribute, Field
from async_topk._secrets import fingerprint
from async_topk._strategies.adaptive.plan import Goal


def values_key(attributes: Sequence[Attribute]) -> str:
    """What the values depend on. A service that only moves to another host gives the same ones."""
    parts = [
        (
            each.name,
            each.version,
            each.source.name if isinstance(each.source, Field) else None,
            each._traits.history_key,
        )
        for each in sorted(attributes, key=lambda each: each.name)
    ]
    return _digest(parts)


def plan_key(attributes: Sequence[Attribute]) -> str:
    """What else a plan depends on, apart from a model, which the plan itself recognises."""
    terms = [(a.name, a.weight, a.missing, a.cost, a.request_cost, a._token_costs) for a in attributes]
    return _digest(terms, [each.limits and each.limits.batch_size for each in attributes])


def goal_key(goal: Goal) -> str:
    names = ("k", "recall", "confidence", "max_rounds", "ranked")
    return _digest({name: getattr(goal, name) for name in names})


def goal_arguments(goal: Goal) -> dict[str, Any]:
    """The arguments of `SelfTuning` that state this goal."""
    return {"k": goal.k, "recall": goal.recall, "max_rounds": goal.max_rounds, "ranked": goal.ranked}


def _digest(*parts: object) -> str:
    return fingerprint("", *parts)[1:17]
