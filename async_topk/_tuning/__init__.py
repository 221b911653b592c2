"""A strategy that records, fits, audits and fits again by itself.

policy.py decides, from counts alone, which queries to read in full and when a plan is stale. folder.py keeps
those counts, the history and the plans where several processes can share them. keeper.py joins the two for
one set of attributes, and fits in a thread.
"""

from async_topk._tuning.strategy import SelfTuning, TuningStatus

__all__ = ["SelfTuning", "TuningStatus"]
