"""Checks that the guides show their scripts, and runs the one that needs no download.

The other examples run beside the tests of what they use: the real model, FastAPI, Feast and Dask.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.name)
def test_a_guide_shows_its_whole_script(guide):
    text = guide.read_text(encoding="utf-8")
    [(path, shown)] = re.findall(r'^```python title="(.*?)"\n(.*?)^```', text, re.DOTALL | re.MULTILINE)
    assert shown in ((ROOT / path).read_text(encoding="utf-8"), f'--8<-- "{path}"\n')


@pytest.mark.slow
def test_the_ranking_guide_runs_twice_and_keeps_what_it_learned(tmp_path):
    command = [sys.executable, ROOT / "examples" / "rank_items.py"]
    first, second = (subprocess.check_output(command, cwd=tmp_path, text=True) for _ in range(2))

    assert "30 queries so far" in first
    [saving] = re.findall(r"60 queries so far, with (\d+)% of the cost saved", second)
    assert int(saving) > 10
