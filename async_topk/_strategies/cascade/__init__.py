"""The two-stage cascade."""

from async_topk._strategies.cascade.strategy import Cascade

__all__ = ["Cascade"]
