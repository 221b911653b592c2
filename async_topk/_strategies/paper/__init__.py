"""The algorithms of Ukkonen, "Approximate Top-k Retrieval from Hidden Relations"."""

from async_topk._strategies.paper.bounded import UB, MPro
from async_topk._strategies.paper.pr import PR

__all__ = ["PR", "UB", "MPro"]
