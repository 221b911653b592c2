"""Seeded fault schedules. `FAULT_SEEDS=2000` runs that many, and `FAULT_SEEDS=17:18` runs seed 17."""

import os

import pytest

from tests.faults.checks import check_run
from tests.faults.running import Run
from tests.faults.schedules import Schedule

SEEDS = range(*map(int, os.environ.get("FAULT_SEEDS", "40").split(":")))
# These reach rare cases, so they always run, in the market given. In 5561, a free attribute makes a cut
# cost nothing. In 5299, rows run ahead under a budget that just covers everything.
RARE_SEEDS = {5561: 5561, 5299: 99}
MARKETS = 100


# By default, looptime spends a third of a run on polling the sockets 42 times for each step of the clock.
@pytest.mark.looptime(noop_cycles=12)
@pytest.mark.parametrize("seed", sorted({*SEEDS, *RARE_SEEDS}))
async def test_money_and_answers_are_safe(seed):
    market = RARE_SEEDS.get(seed, seed % MARKETS)
    check_run(await Run(Schedule(seed, market)).play())
