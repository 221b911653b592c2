"""The format of state.json, and its migration.

Version 2 is the `State` as JSON, with entries and totals as lists. Version 1 had one set of counts for all
goals, and no list of its history: the files from the name `since` on were current, and the rest out of date.
"""

import json
import math
import types
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from functools import cache
from statistics import fmean
from typing import Any, get_args, get_origin, get_type_hints

from async_topk._tuning.state import QUICK_PLAN, Doubt, Entry, Period, SavedPlan, State, Totals

FORMAT = "async-topk self-tuning"
VERSION = 2


class NewerVersion(Exception):
    """The file is from a later release, and must not be touched."""


def encoded(state: State) -> bytes:
    saved = {"format": FORMAT, "version": VERSION, **vars(state)}
    return json.dumps(saved, default=vars, separators=(",", ":")).encode() + b"\n"


def decoded(content: bytes, list_records: Callable[[], Sequence[Entry]]) -> State:
    """Raises ValueError for a damaged file."""
    try:
        saved = json.loads(content)
        if saved.pop("format") != FORMAT:
            raise ValueError("it is another program's")
        version = _checked(int, saved.pop("version"))
        if version > VERSION:
            raise NewerVersion(version)
        if version == 1:
            saved = json.loads(json.dumps(_from_version_1(saved, list_records()), default=vars))
        state: State = _checked(State, saved)
        for entry in (entry for period in state.periods for entry in period.entries):
            if len(bytes.fromhex(entry.summary)) % 2 or len(bytes.fromhex(entry.sketch)) % 2:
                raise ValueError("a summary is cut off")
        if not state.periods:
            raise ValueError("it has no period")
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError) as error:
        raise ValueError(repr(error)) from error
    return state


def _from_version_1(saved: dict[str, Any], entries: Sequence[Entry]) -> State:
    since = saved["since"]
    # The entries are numbered so that the latest has the count that the plans go by.
    recorded = max(saved["recorded"], len(entries))
    entries = [entry._replace(number=entry.number + recorded - len(entries)) for entry in entries]
    earlier = Period("0", [entry for entry in entries if entry.name < since])
    current = Period(since, [entry for entry in entries if entry.name >= since])
    state = State([earlier, current] if earlier.entries else [current], recorded=recorded)
    track = None
    for plan in saved["plans"]:
        track, period = state.use_track(plan.pop("goal")), plan.pop("since")
        is_quick = plan["expected_recall"] is None
        track.plans.append(SavedPlan(**plan, period=period, provisional=is_quick))
        if is_quick:
            track.plans[-1].caveat = QUICK_PLAN
    # The counts go to the goal that was fitted for last.
    track = track or state.use_track("")
    track.totals = Totals(saved["queries"], saved["cost"], saved["saved"], saved["audits"])
    if saved["recalls"]:
        track.totals = track.totals._replace(recall=saved["audits"] * fmean(saved["recalls"]))
    if not math.isfinite(track.totals.saved):  # Version 1 lost this sum at a query with no candidates.
        track.totals = track.totals._replace(saved=0.0)
    track.timeline = [track.totals]
    track.restarts, track.fit_error, track.last_read = (
        saved["restarts"],
        saved["fit_error"],
        saved["last_read"],
    )
    track.doubt = Doubt(saved["wealth"], saved["shortfall"], saved["drifts"])
    track.doubt.since = recorded - len(saved["recent"])
    if track.plans:
        track.plans[-1].recalls = saved["recalls"]
    return state


def _checked(kind: Any, value: Any) -> Any:
    """Builds a value of an annotated type from JSON. Raises TypeError if it has another shape."""
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is Any or (kind in (int, str, bool, types.NoneType) and type(value) is kind):
        return value
    origin, parts, fields = _structure(kind)
    if origin is types.UnionType:
        return None if value is None else _checked(parts[0], value)
    if origin is list and isinstance(value, list):
        return [_checked(parts[0], each) for each in value]
    if origin is dict and isinstance(value, dict):
        return {key: _checked(parts[1], each) for key, each in value.items()}
    if is_dataclass(kind) and callable(kind) and isinstance(value, dict):
        return kind(**{name: _checked(fields[name], each) for name, each in value.items()})
    if hasattr(kind, "_make") and isinstance(value, list):
        return kind._make(_checked(*pair) for pair in zip(fields.values(), value, strict=True))
    raise TypeError(f"{value!r:.40} is no {getattr(kind, '__name__', kind)}")


@cache
def _structure(kind: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    origin = get_origin(kind)
    return origin, get_args(kind), {} if origin else get_type_hints(kind)
