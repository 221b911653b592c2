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

from async_topk.mock_server import MockServer

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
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


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.frameworks] * (page.name == "integrations.md"))
        for page in PAGES
        if python_blocks(page)
    ],
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(python_blocks(page), page.name, monkeypatch)


async def test_the_readmes_reranking_saves_money(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relevance, noise = np.random.default_rng(0).normal(size=(2, 20, 100, 1))
    async with MockServer(["rerank"], relevance) as server:
        block = python_blocks(PAGES[0])[0].replace("http://127.0.0.1:7997", server.url("rerank"))
        readme = run([block], "README.md", monkeypatch)
        for query, scores in enumerate(relevance + noise / 3):
            result = await asyncio.to_thread(readme.best, "cats", server.texts(query), scores[:, 0])
            readme.strategy.wait()
        readme.client.close()
    assert (result.ids[0], readme.strategy.status().saved > 0) == (relevance[-1].argmax(), True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
