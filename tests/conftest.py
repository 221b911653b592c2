import random

import pytest


@pytest.fixture(autouse=True)
def _repeatable_jitter():
    # tenacity draws its waits from the global generator.
    random.seed(0)
