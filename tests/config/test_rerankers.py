"""Local models and files of texts, from the config."""

import shutil
import sys
from pathlib import Path

import pytest

from async_topk import FormatError, load_config

FIXTURES = Path(__file__).parent / "fixtures"
LOCAL = '[attributes.rerank]\nweight = 1\nsource = { type = "local", model = "owner/name" }\n'
REMOTE = (
    '[attributes.rerank]\nweight = 1\ncost = 1\n[attributes.rerank.source]\ntype = "rerank"\n'
    'service = "tei"\nurl = "http://127.0.0.1:1"\n'
)
TEXTS = ["one", "one two three", "one two"]


def test_version_3_opens(tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    config = load_config(tmp_path / "topk-v3.toml")
    small, judge, _ = config.attributes
    assert (config.min_score, config.background_allowance, config.strategy.k) == (-2.5, 0.2, 5)
    assert (small.weight, small.token_cost) == (0, 1)
    assert (judge.token_cost, judge.cached_token_cost) == (4e-7, 1e-7)


@pytest.mark.parametrize(("price", "cost"), [("", 23), ("token_cost = 2", 46), ("cost = 5", 15)])
def test_a_local_model_ranks_and_is_priced_by_length_unless_it_has_a_price(load, price, cost):
    with load(LOCAL + price).blocking_client() as client:
        result = client.top_k(["a", "b", "c"], 2, texts=TEXTS, context={"query": "q"})
    assert [(item.id, item.score) for item in result.items] == [("b", 3), ("c", 2)]
    assert result.cost == cost


@pytest.mark.parametrize("own", ["", "retry.attempts = 2"])
def test_a_local_model_has_no_timeout_that_was_meant_for_a_network(load, own):
    (attribute,) = load(f"retry.timeout = 1\n{LOCAL}{own}").attributes
    assert attribute.retry.timeout is None


def test_a_models_folder_starts_from_the_configs(load, loaded, tmp_path):
    load(LOCAL)
    (tmp_path / "owner" / "name").mkdir(parents=True)
    load(LOCAL)
    assert loaded == ["owner/name", str(tmp_path / "owner" / "name")]


def test_offline_loads_no_model_but_prices_it_alike(load, loaded):
    (offline,) = load(LOCAL, offline=True).attributes
    assert not loaded
    (live,) = load(LOCAL).attributes
    assert (offline.token_cost, offline.limits.batch_size) == (live.token_cost, live.limits.batch_size)


def test_a_missing_extra_is_named(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(FormatError, match=r"attributes\.rerank\.source\.model: .*async-topk\[local\]"):
        load(LOCAL)


@pytest.mark.parametrize(("key", "text"), [("", "Owls They hunt."), ("titles = false", "They hunt.")])
def test_a_title_is_sent_unless_it_is_turned_off(load, tmp_path, key, text):
    (tmp_path / "corpus.jsonl").write_text('{"_id": "7", "title": "Owls", "text": "They hunt."}')
    config = load(f'id_type = "integer"\n{REMOTE}texts_file = "corpus.jsonl"\n{key}')
    assert config._with_texts == {"rerank": {7: text}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOCAL.replace(', model = "owner/name"', ""), "source.model: this key is needed"),
        (LOCAL.replace("model =", "url ="), "source.url: unknown key"),
        (LOCAL + 'field = "score"', "rerank.field: its source gives one value"),
        (LOCAL + "min_score = 0", "it belongs at the top of the file"),
        ('min_score = "high"\n' + LOCAL, "min_score: min_score must be a finite number"),
        ("background_allowance = -1\n" + LOCAL, "background_allowance must not be negative"),
        (REMOTE + "titles = false", "titles: it applies only to a texts_file"),
        (REMOTE + 'texts_file = "absent"', "texts_file: cannot read"),
    ],
    ids=range(8),
)
def test_a_mistake_gets_its_key(load, content, message):
    with pytest.raises(FormatError, match=message):
        load(content)


def test_the_allowance_reaches_both_clients(load):
    config = load(f"background_allowance = 0.2\n{LOCAL}")
    assert config.client()._allowance == 0.2
    assert config.blocking_client()._options["background_allowance"] == 0.2
