"""What was bought, and for how much."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class AttributeBill:
    """One attribute's line. Attributes that share requests show those on the first of them.

    cells: the cells behind `cost`. missing: those that the service had no value for.
    requests: every attempt sent, `retries`, `hedges` and refused ones included.
    cache_hits: cells that came free, from the cache or from another query's request.
    possibly_charged: attempts that gave no answer but may have been billed. `cost` includes them.
    latency: the mean seconds of an answered request.
    """

    cells: int = 0
    missing: int = 0
    requests: int = 0
    retries: int = 0
    hedges: int = 0
    cache_hits: int = 0
    cost: float = 0.0
    possibly_charged: int = 0
    possibly_charged_cost: float = 0.0
    latency: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Bill:
    """The services charged at most `cost`, and at least `cost - possibly_charged_cost`."""

    cost: float
    possibly_charged_cost: float
    possibly_charged: int
    cells: int
    requests: int
    retries: int
    hedges: int
    cache_hits: int
    attributes: Mapping[str, AttributeBill]
