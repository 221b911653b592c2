import asyncio
import random

import pytest

# Otherwise looptime opens a loop in each synchronous test and never closes it.
asyncio.set_event_loop(None)


@pytest.fixture(autouse=True)
def _repeatable_jitter():
    # tenacity draws its waits from the global generator.
    random.seed(0)
