import re
import shutil
import tomllib
import traceback
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from async_topk import Attribute, Exhaustive, FormatError, QueryError, ReplyError, load_config
from async_topk._search.layout import Layout
from async_topk.mock_server import MockServer

VERSION_1 = Path(__file__).parent / "fixtures" / "topk-v1.toml"
SECRETS = {"SHOP_URL": "http://127.0.0.1:9000", "SHOP_KEY": "k3y-0f-the-sh0p", "RERANK_TOKEN": "t0k3n-t0k3n"}
SMALL = '[attributes.a]\nweight = 1.5\ncost = 2\nsource.url = "http://127.0.0.1:1/a"\n'
WITH_TEXTS_FILE = SMALL + 'source.type = "rerank"\nsource.service = "tei"\nsource.texts_file = "texts"\n'


def toml_blocks():
    page = (Path(__file__).parents[2] / "docs" / "config.md").read_text()
    return re.findall(r"^```toml\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


@pytest.fixture
def secrets(monkeypatch):
    for name, value in SECRETS.items():
        monkeypatch.setenv(name, value)


def test_version_1_opens(secrets):
    config = load_config(VERSION_1)
    price, stars, ctr, quality, relevance = config.attributes
    assert (price.weight, price.cost, price.bounds, stars.missing) == (-0.01, 2, (0, 500), 3)
    assert (stars.source.name, ctr.source.name) == ("rating", "stats:ctr")
    assert price.source.source is stars.source.source
    assert price.limits is relevance.limits
    assert (price.limits.requests_per_period, quality.limits.batch_size) == (600, 32)
    assert (price.retry.attempts, ctr.retry.attempts, ctr.retry.timeout) == (4, 2, 2.5)
    assert (quality.request_cost, quality.context_keys, quality.version) == (20, (), "2026-01")
    assert repr(price.limits.shared) == "RedisQuota('redis://127.0.0.1:6379/0', name='vendor')"
    assert repr(config.cache).startswith(f"SQLiteCache('{VERSION_1.with_name('cells.sqlite')}', ttl=86400")
    assert config.id_type == "integer"
    assert not any(secret in repr(config) for secret in SECRETS.values())


def test_version_2_opens(secrets):
    config = load_config(VERSION_1.with_name("topk-v2.toml"))
    retriever, rerank = config.attributes
    assert (retriever.weight, retriever.cost, retriever.source) == (0, 0, None)
    assert (rerank.cost, rerank.token_cost, rerank.output_token_cost, rerank.max_text) == (0, 5e-8, 0, 8000)
    assert (rerank.limits.tokens_per_period, rerank.limits.tokens_per_request) == (2_000_000, 120_000)
    assert config._check_text == "Red shoes, size 9"


@pytest.mark.parametrize("block", toml_blocks(), ids=lambda block: block.split()[0])
def test_the_manuals_configs_load(load, block, monkeypatch, tmp_path):
    for name in ("VOYAGE_API_KEY", "SHOP_KEY"):
        monkeypatch.setenv(name, "k3y-0f-the-sh0p")
    monkeypatch.setenv("REDIS_URL", "redis://127.0.0.1:1")
    shutil.copytree(VERSION_1.parent, tmp_path, dirs_exist_ok=True)
    content = block if "[attributes" in block else block + SMALL
    assert [attribute.name for attribute in load(content).attributes] == list(
        tomllib.loads(content)["attributes"]
    )


def test_a_blank_text_is_no_text(load, tmp_path):
    def texts():
        return load(WITH_TEXTS_FILE)._with_texts["a"]

    path = tmp_path / "texts"
    path.write_text('{"id": "a", "text": "one"}\n{"id": "b", "note": "two"}\n{"id": "c", "text": " "}\n')
    assert texts() == {"a": "one"}
    pd.DataFrame({"text": ["one", None], "id": [7, 8]}).to_parquet(path)
    assert texts() == {"7": "one"}
    with pytest.raises(FormatError, match="is Parquet data"):
        load_config(path)


def test_offline_needs_no_secret_or_other_file_but_prices_requests_alike(tmp_path, request):
    offline = Layout(load_config(shutil.copy(VERSION_1, tmp_path), offline=True).attributes)
    request.getfixturevalue("secrets")
    live = Layout(load_config(VERSION_1).attributes)
    assert offline.groups == live.groups == [(0, 1), (2,), (3,), (4,)]
    for name in ("batch_sizes", "prices.per_row", "prices.per_request", "concurrency", "quotas"):
        np.testing.assert_array_equal(attrgetter(name)(offline), attrgetter(name)(live))


@pytest.mark.parametrize(
    "url", ["${URL}", "https://${HOST}:${PORT}/a", "${SCHEME}://host/a", "${URL}:81/{id}"]
)
async def test_an_offline_source_loads_from_any_url_and_is_never_called(load, url):
    config = load(SMALL.replace("http://127.0.0.1:1/a", url), offline=True)
    async with config.client() as client:
        with pytest.raises(QueryError, match="offline=True"):
            await client.top_k(["x"])
    assert client.bill.cost == 0


@pytest.mark.parametrize(
    ("unset", "message"),
    [("SHOP_KEY", "sources.shop.headers"), ("RERANK_TOKEN", "attributes.relevance.source.token_env")],
)
def test_an_unset_secret_is_named_before_any_request(secrets, monkeypatch, unset, message):
    monkeypatch.delenv(unset)
    with pytest.raises(FormatError, match=f"{message}: the environment variable {unset} is not set"):
        load_config(VERSION_1)


def test_a_secret_stays_out_of_errors(load, secrets):
    with pytest.raises(FormatError, match=r"source\.method: .* not '\*\*\*'") as caught:
        load(SMALL + 'source.method = "${SHOP_KEY}"')
    assert SECRETS["SHOP_KEY"] not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None or SECRETS["SHOP_KEY"] not in str(caught.value.__context__)


async def test_attributes_of_one_source_are_bought_with_one_request(load):
    served = [Attribute("a", 1, 2), Attribute("b", 1, 3)]
    async with MockServer(served, [[1, 5], [4, 1], [2, 2]], groups={"both": ["a", "b"]}) as server:
        config = load(f"""
            sources.both = {{ url = "{server.url("both")}", fields = ["a", "b"] }}
            attributes.a = {{ weight = 1, cost = 2, source = "both" }}
            attributes.second = {{ weight = -1, cost = 3, source = "both", field = "b" }}
        """)
        async with config.client() as client:
            result = await client.top_k(server.ids(), 3)
    assert result.ids == [1, 2, 0]
    assert (server.bill.requests, server.bill.cost, result.cost) == (1, 15, 15)


async def test_a_reranker_gets_its_texts_and_secrets(load, secrets, tmp_path):
    seen = []

    async def rerank(request):
        texts = (await request.json())["documents"]
        seen.append((request.headers["Authorization"], request.headers["X-Note"], texts))
        results = [{"index": at, "relevance_score": len(text)} for at, text in enumerate(texts)]
        return web.json_response({"results": results})

    shutil.copy(VERSION_1.with_name("texts.csv"), tmp_path)
    async with RawTestServer(rerank) as server:
        config = load(f"""
            id_type = "integer"
            [attributes.relevance]
            weight = 1
            cost = 1
            [attributes.relevance.source]
            type = "rerank"
            url = "{server.make_url("/rerank")}"
            service = "infinity"
            texts_file = "texts.csv"
            token_env = "RERANK_TOKEN"
            headers.X-Note = "${{SHOP_KEY}} ${{ABSENT:-fallback}} $${{}} $5"
        """)
        async with config.client() as client:
            result = await client.top_k([1002, 1001], strategy=Exhaustive(), context={"query": "shoes"})
    assert result.ids == [1001, 1002]
    assert seen == [
        ("Bearer t0k3n-t0k3n", "k3y-0f-the-sh0p fallback ${} $5", ["Blue hat", "Red shoes, size 9"])
    ]


@pytest.mark.parametrize("kind", ["Memory", "Redis"])
def test_each_kind_of_cache(load, kind):
    config = load(
        f'{SMALL}[cache]\ntype = "{kind}"\nttl = 5\n[redis]\nurl = "redis://127.0.0.1:1"\nlease = 3'
    )
    assert repr(config.cache).startswith(f"{kind}Cache(")
    assert "ttl=5" in repr(config.cache)


def test_retry_options_that_toml_cannot_spell_directly(load):
    retry = load(SMALL + 'retry = { timeout = false, retry_on = ["ReplyError"] }').attributes[0].retry
    assert (retry.timeout, retry.retry_on) == (None, (ReplyError,))


@pytest.mark.parametrize(
    "content",
    [
        SMALL.encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        SMALL.replace("\n", "\r\n"),
        SMALL.replace("\n", "\r"),
        f"```toml\n{SMALL}```\n",
        ("# Größe\n" + SMALL).encode("cp1252"),
    ],
    ids=range(6),
)
def test_a_config_as_people_save_it(load, content):
    (attribute,) = load(content).attributes
    assert (attribute.name, attribute.weight, attribute.cost) == ("a", 1.5, 2)


MISTAKES = [
    (SMALL.replace("weight", "wieght"), "attributes.a.wieght: unknown key; did you mean 'weight'?"),
    (SMALL.replace("weight", "Weight"), "did you mean 'weight'?"),
    (SMALL.replace("attributes", "attribute"), "attribute: unknown key; did you mean 'attributes'?"),
    (SMALL.replace("source.url", "url"), "attributes.a.url: unknown key; write source.url"),
    (SMALL.replace("source.url", "source"), "for an address, write source.url"),
    (SMALL.replace("cost = 2", ""), "attributes.a.cost: this key is needed"),
    (SMALL.replace("2", "-2", 1), "attributes.a.cost: cost of attribute 'a' must not be negative"),
    (SMALL.replace("1.5", '"1.5"'), "attributes.a.weight: weight of attribute 'a' must be a finite number"),
    (SMALL.replace("1.5", "1,5"), "line 2, column 11); write a number like 0.5"),
    (SMALL.replace('"', "\u201c"), "curly quotes"),
    (SMALL.replace("cost ", "cost\xa0"), "no-break space"),
    (SMALL.replace("[attributes.a]", "[[attributes]]"), "headed [attributes.NAME]"),
    (SMALL.replace("/a", "/größe").encode("cp1252"), "line 4: byte 0xF6 is not UTF-8"),
    (SMALL.replace("http://", ""), "attributes.a.source.url: url must start with http://"),
    (SMALL.replace("weight = 1.5", ""), "attributes.a.weight: this key is needed"),
    (SMALL + "token_cost = -1", "attributes.a.token_cost: "),
    (SMALL + "source.token_cost = 1", "it belongs in [attributes.NAME]"),
    (SMALL + 'count_tokens = "tiktoken"', "only in Python"),
    (SMALL + "bounds = [2, 1]", "attributes.a.bounds:"),
    (SMALL + 'source.type = "feats"', "source.type: cannot be 'feats'; did you mean 'feast'?"),
    (SMALL + 'source.type = "feast"', "source.features: this key is needed"),
    (SMALL + 'source.entity = "id"', 'source.entity: unknown key; it needs type = "feast"'),
    (SMALL + 'source.token = "${oops"', "source.token: write a variable as ${NAME}"),
    (SMALL + 'source.fields = ["aa", "b"]', "attributes.a.field: "),
    (SMALL + "limits.batchsize = 3", "limits.batchsize: unknown key; did you mean 'batch_size'?"),
    (SMALL + "limits.concurrency = 0", "attributes.a.limits.concurrency: concurrency must be"),
    (SMALL + 'limits = "vendr"\n[limits.vendor]', "no limits are named 'vendr'; did you mean 'vendor'?"),
    (SMALL + "[limits]\nconcurrency = 3", "headed [limits.NAME]"),
    (SMALL + "limits = {}\nsource.limits = {}", "its source already sets limits"),
    (SMALL + "limits.cost_per_period = 1", "more than its cost_per_period"),
    (SMALL + '[retry]\nretry_on = ["Timeout"]', "retry.retry_on: cannot hold 'Timeout'"),
    (SMALL + '[sources.unused]\nulr = "x"', "sources.unused.ulr: unknown key; did you mean 'url'?"),
    (SMALL + '[attributes.b]\nweight = 1\ncost = 1\nsource = "shop"', "no source is named 'shop'"),
    (
        'sources.s.url = "http://127.0.0.1:1"\n'
        + "".join(f'attributes.{name} = {{ weight = 1, cost = 1, source = "s" }}\n' for name in "ab"),
        "attributes.b.source: attribute 'a' already buys",
    ),
    (SMALL + "[cache]\nttl = 5", "cache.type: this key is needed"),
    (SMALL + '[cache]\ntype = "sqlite"', "cache.path: this key is needed"),
    (SMALL + '[cache]\ntype = "memory"\nttl = -1', "cache.ttl: "),
    (SMALL + '[cache]\ntype = "redis"', "cache.type: it needs a [redis] table"),
    (SMALL + '[cache]\ntype = "redis"\n[redis]\nurl = "localhost"', "redis.url: url must look like"),
    (SMALL + "limits.shared = true", "attributes.a.limits.shared: must be the quota's name"),
    ("version = 4\nnew_key = 1\n" + SMALL, "version: 4 is from a newer release"),
    ("", "it has no attribute"),
    ("a = " + "[" * 100_000, "nested too deeply"),
]


@pytest.mark.parametrize(("content", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_gets_its_key_and_a_suggestion(load, content, message):
    with pytest.raises(FormatError) as caught:
        load(content)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    "key",
    [
        "weight",
        "bounds",
        "source",
        "field",
        "limits",
        "retry",
        "source.headers",
        "source.fields",
        "source.ca_file",
        "source.token_env",
        "source.type",
    ],
)
@pytest.mark.parametrize("value", ["true", "[[1]]", "2026-01-01"])
def test_a_value_of_the_wrong_type_is_a_format_error(load, key, value):
    kept = [line for line in SMALL.splitlines() if not line.startswith(key)]
    with pytest.raises(FormatError, match=r"attributes\.a"):
        load("\n".join([*kept, f"{key} = {value}"]))


def test_a_blocking_client_has_the_configs_attributes(load):
    with load("attributes.a = { weight = -1, cost = 0 }").blocking_client() as client:
        assert client.top_k(["x", "y"], 1, known={"a": [2, 1]}).ids == ["y"]
