"""Runs the code that the manual shows."""

import ast
import asyncio
import inspect
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import async_topk.redis
import async_topk.sources
from async_topk.mock_server import MockServer

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, *MANUAL]


def text_of(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    """A block with a title is left out, since it shows a script that has a test of its own."""
    return re.findall(r"^```python\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run(blocks, name, monkeypatch):
    module = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", module)
    for number, block in enumerate(blocks, 1):
        code = compile(block, f"{name}, block {number}", "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if inspect.iscoroutine(pending := eval(code, vars(module))):
            asyncio.run(pending)
    for test in [value for key, value in vars(module).items() if key.startswith("test_")]:
        asyncio.run(test())
    return module


def with_marks(page):
    marks = [pytest.mark.frameworks] if page.name == "integrations.md" else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [with_marks(page) for page in MANUAL if python_blocks(page)])
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(python_blocks(page), page.name, monkeypatch)


def test_the_readme_opens_with_five_lines_of_reranking():
    first = python_blocks(README)[0]
    assert "Reranker(" in first
    assert len(first.splitlines()) <= 5


@pytest.mark.local
def test_the_readmes_reranking_runs_with_the_real_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(python_blocks(README)[:1], README.name, monkeypatch).reranker.close()
    assert capsys.readouterr().out == "Mars looks red.\n"


@pytest.mark.looptime
async def test_the_readmes_ranking_saves_money_within_its_deadline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    features = rng.normal(size=(20, 200, 1)) + 0.3 * rng.normal(size=(20, 200, 2))
    # The example sends no context, so each query has a range of ids in one table.
    async with MockServer(["clicks", "taste"], features.reshape(-1, 2), latency=0.05) as server:
        readme = run([python_blocks(README)[1].replace("http://shop", server.url())], "README", monkeypatch)
        results = []
        async with readme.client:
            for start in range(0, 4000, 200):
                results.append(await readme.recommend(range(start, start + 200)))
                readme.tuning.wait()

    assert {result.stop_reason for result in results} == {"complete"}
    assert results[-1].ids[0] == 3800 + (features[-1] @ [1, 2]).argmax()
    assert min(result.cost_fraction for result in results) < 0.3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_lines_of_code_fit_the_page(page):
    blocks = re.findall(r"^```(?:python|sh|toml).*?\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)
    assert [line for line in "".join(blocks).splitlines() if len(line) > 88] == []


def test_the_reference_has_every_public_name():
    modules = [async_topk, async_topk.mock_server, async_topk.redis, async_topk.sources]
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    listed = set(re.findall(r"^::: (\S+)", text_of(ROOT / "docs" / "reference.md"), re.MULTILINE))
    assert public - listed == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
