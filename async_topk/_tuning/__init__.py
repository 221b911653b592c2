"""A strategy that records, fits, audits and fits again by itself.

state.py says what is known, and store.py keeps it, in memory and in the folder that processes share.
keeper.py chooses how each query runs, and learning.py enters what came of it, both by the rules in policy.py.
In the background, fitter.py has review.py sort the history into kinds of traffic, and fits plans on today's.
"""

from async_topk._tuning.status import TuningStatus
from async_topk._tuning.strategy import SelfTuning

__all__ = ["SelfTuning", "TuningStatus"]
