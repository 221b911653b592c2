"""Notices that a strategy's audits fall short of its target."""

from collections import deque
from collections.abc import Sequence

import numpy as np

_AUDITS_PER_FALSE_ALARM = 10_000
_STAKES = np.array([0.05, 0.1, 0.2, 0.4, 0.6, 0.8])


class RecallMonitor:
    """A Shiryaev-Roberts detector that bets on each audit falling short of the target.

    While mean recall meets the target the bets are at best fair, whatever its distribution, so false
    alarms are on average at least `_AUDITS_PER_FALSE_ALARM` audits apart. A new bet starts at every
    audit, so a long healthy past does not delay the alarm. A recall that errs high only makes it safer.
    """

    def __init__(self, target: float, wealth: Sequence[float] = ()) -> None:
        self.target = target
        self.recent: deque[float] = deque(maxlen=10)
        self.wealth = np.array(wealth) if len(wealth) == len(_STAKES) else np.zeros(len(_STAKES))

    def alarmed_by(self, recall: float) -> bool:
        self.recent.append(recall)
        shortfall = (self.target - recall) / max(1 - self.target, 1e-3)
        self.wealth = (self.wealth + 1) * (1 + _STAKES * shortfall)
        if self.wealth.mean() < _AUDITS_PER_FALSE_ALARM:
            return False
        self.wealth[:] = 0
        return True
