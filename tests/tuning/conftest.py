import shutil
from pathlib import Path

import pytest

from async_topk import SelfTuning


@pytest.fixture
def strategy(tmp_path):
    return SelfTuning(tmp_path / "tuning", recall=0.9)


@pytest.fixture
def tuned(tmp_path):
    """A folder of version 1, which has its promise after 19 queries."""
    return SelfTuning(shutil.copytree(Path(__file__).parent / "v1", tmp_path / "tuning"), recall=0.9)
