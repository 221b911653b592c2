"""How long a reply takes."""

from dataclasses import KW_ONLY, dataclass
from random import Random

from async_topk._checks import real_number


@dataclass(frozen=True)
class Latency:
    """A reply takes `fixed + per_id * ids + per_cost * price` seconds, times two random factors.

    spread: the sigma of a log-normal factor whose median is 1.
    tail_share, tail_factor: this share of requests takes this many times as long.
    """

    fixed: float = 0.0
    _: KW_ONLY
    per_id: float = 0.0
    per_cost: float = 0.0
    spread: float = 0.0
    tail_share: float = 0.0
    tail_factor: float = 20.0

    def __post_init__(self) -> None:
        for name in ("fixed", "per_id", "per_cost"):
            real_number(f"{name} latency", getattr(self, name), minimum=0)
        real_number("spread", self.spread, minimum=0, maximum=10)
        real_number("tail_share", self.tail_share, minimum=0, maximum=1)
        real_number("tail_factor", self.tail_factor, minimum=1)


def draw_seconds(latency: Latency, random: Random, ids: int, price: float) -> float:
    seconds = latency.fixed + latency.per_id * ids + latency.per_cost * price
    if latency.spread:
        seconds *= random.lognormvariate(0, latency.spread)
    if latency.tail_share and random.random() < latency.tail_share:
        seconds *= latency.tail_factor
    return seconds
