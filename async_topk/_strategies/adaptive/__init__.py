"""Adaptive: a learned cascade whose cuts follow each query, calibrated for a recall."""

from async_topk._strategies.adaptive.strategy import Adaptive

__all__ = ["Adaptive"]
