"""`async-topk serve` as a process."""

import asyncio
import os
import re
import signal
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from async_topk._cli import main
from tests.fleet.conftest import RedisServer
from tests.serve.world import (
    QUERIES,
    QUESTION,
    K,
    Service,
    check_ranking,
    logistic,
    logits,
    mock_reranker,
    until,
)

CONFIG = """
attributes.rerank = {{ weight = 1, cost = 1, source = "upstream" }}
sources.upstream = {{ type = "rerank", service = "jina", url = "{url}", token_env = "UPSTREAM_KEY" }}
self_tuning = {{ folder = "tuning", k = 5 }}
"""
JUDGE = """
attributes.judge = {{ weight = 1, token_cost = 1e-6, source = "chat" }}
sources.chat = {{ type = "judge", url = "{url}", model = "m", prompt = "{{context.query}}? {{text}}" }}
"""
KEYS = {"UPSTREAM_KEY": "the-upstreams-own-key", "CALLERS_KEY": "the-callers-key"}


@asynccontextmanager
async def command(folder, upstream, *flags):
    """Yields the process, and a `Service` that talks to it."""
    environment = os.environ | KEYS | {"PYTHONPATH": str(Path(__file__).parents[2])}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "async_topk", "serve", "--port", "0", "--key-env", "CALLERS_KEY", *flags),
        cwd=folder,
        env=environment,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        async with (
            asyncio.timeout(300),
            aiohttp.ClientSession(headers={"Authorization": f"Bearer {KEYS['CALLERS_KEY']}"}) as session,
        ):
            url = re.search(r"http://127\.0\.0\.1:\d+", (await process.stdout.readline()).decode())
            assert url, await process.stderr.read()
            yield process, Service(url[0], upstream, None, session)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def write_config(folder, url, more=""):
    (folder / "topk.toml").write_text(CONFIG.format(url=url) + more)


def written_in(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


@pytest.mark.slow
async def test_sigterm_finishes_the_request_under_way(tmp_path):
    async with mock_reranker(logits(), latency=0.5) as upstream:
        write_config(tmp_path, upstream.url("rerank") + "/rerank")
        async with command(tmp_path, upstream) as (process, service):
            call = asyncio.create_task(service.rerank())
            await until(lambda: upstream.bill.requests)
            process.send_signal(signal.SIGTERM)
            check_ranking(await call, service.truth())
            _, log = await process.communicate()
    assert process.returncode == 0
    assert f"The bill: {upstream.bill.cost:g} for" in log.decode()
    assert b"Zanzibar" not in written_in(tmp_path)


@pytest.mark.slow
async def test_what_an_upstream_echoes_is_neither_logged_nor_passed_on(tmp_path):
    async def echo(request):
        return web.json_response({"message": f"{await request.text()} {dict(request.headers)}"}, status=402)

    async with RawTestServer(echo) as upstream:
        write_config(tmp_path, upstream.make_url("/rerank"))
        async with command(tmp_path, None) as (process, service):
            reply = await service.send("/v2/rerank", json={"query": QUESTION, "documents": ["Herring."]})
            status = await service.status()
            process.send_signal(signal.SIGTERM)
            _, log = await process.communicate()
    assert reply.status == 502
    assert b"HTTP 402" in log
    for text in (log.decode(), str(reply.body), str(status), str(written_in(tmp_path / "tuning"))):
        assert not re.search(r"Zanzibar|Herring|own-key|127\.0\.0\.1", text)


@pytest.mark.slow
async def test_audits_are_read_after_the_answer_and_are_on_the_bill(tmp_path):
    paid_while_waiting = 0.0
    async with mock_reranker(logits()) as upstream:
        write_config(tmp_path, upstream.url("rerank") + "/rerank")
        async with command(tmp_path, upstream) as (process, service):
            for number in range(2000):
                request = service.request(number % QUERIES) | {"query": f"question {number}"}
                reply = await service.send("/v2/rerank", json=request)
                paid_while_waiting += float(reply.headers["X-TopK-Cost"])
                if (await service.status())["audits"] >= 3:
                    break
            status = await service.status()
            process.send_signal(signal.SIGTERM)
            _, log = await process.communicate()
    assert status["audited_recall"] > 0.7
    assert paid_while_waiting < upstream.bill.cost
    assert float(re.search(r"The bill: ([\d,]+)", log.decode())[1].replace(",", "")) >= upstream.bill.cost


@pytest.fixture
def redis_url(tmp_path_factory):
    server = RedisServer(tmp_path_factory.mktemp("redis"))
    server.start()
    yield server.url
    server.kill()


@pytest.mark.services
async def test_two_processes_share_a_folder_and_redis(tmp_path, redis_url):
    async with mock_reranker(logits()) as upstream:
        shared = f'cache.type = "redis"\nredis.url = "{redis_url}"'
        write_config(tmp_path, upstream.url("rerank") + "/rerank", shared)
        async with command(tmp_path, upstream) as (_, first), command(tmp_path, upstream) as (_, second):
            for query in range(6):
                for service in (first, second):
                    check_ranking(await service.rerank(query, top_n=K), service.truth(query), K)
            statuses = [await first.status(), await second.status()]
    assert upstream.bill.repeated_cells == 0
    assert sum(status["bill"]["cost"] for status in statuses) == upstream.bill.cost
    assert statuses[1]["queries"] > 6


@pytest.mark.slow
async def test_a_judge_in_the_config_is_served(tmp_path):
    async with mock_reranker(logistic(logits())) as upstream:
        (tmp_path / "topk.toml").write_text(JUDGE.format(url=upstream.url("rerank")))
        async with command(tmp_path, upstream, "-k", str(K)) as (_, service):
            reply = await service.rerank(top_n=3)
    assert reply.indexes == service.best(count=3)
    assert reply.scores == pytest.approx(service.truth()[reply.indexes])
    assert reply.body["usage"]["total_tokens"] == upstream.bill.tokens + upstream.bill.output_tokens


@pytest.mark.local
async def test_a_local_model_gives_its_own_scores(tmp_path):
    from sentence_transformers import CrossEncoder

    name = "cross-encoder/ms-marco-MiniLM-L6-v2"
    documents = ["The train leaves at noon.", "Gulls eat fish and scraps.", "Zanzibar is an island."]
    expected = logistic(CrossEncoder(name).predict([(QUESTION, text) for text in documents]))
    async with command(tmp_path, None, "--model", name, "--self-tuning", "tuning", "-k", "2") as (_, service):
        assert (await service.status())["scores"] == "logits"
        reply = await service.send("/v2/rerank", json={"query": QUESTION, "documents": documents})
    assert reply.indexes[0] == 1
    assert reply.scores == pytest.approx(expected[reply.indexes], rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        # The folder has no config, so no server could start here even if the check were gone.
        ("--host 0.0.0.0", "is not a loopback address"),
        ("--key-env A_VARIABLE_THAT_IS_NOT_SET", "empty or not set"),
        ("--scores 3:1", "--scores"),
        ("--scores big", "--scores"),
        ("--port 70000", "--port"),
        ("--max-requests 0", "--max-requests"),
        ("--timeout 0", "--timeout"),
        ("", "topk.toml"),
    ],
)
def test_a_mistake_is_refused_before_anything_starts(flags, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["serve", *flags.split()]) == 2
    assert words in capsys.readouterr().err
