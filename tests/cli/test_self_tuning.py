import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from async_topk import SelfTuning, load_config
from tests.cli.test_walk import running


@pytest.mark.slow
def test_the_manuals_commands_tune_and_show_it(cli):
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    block = re.search(r"## Self-tuning.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    with running(["mock", "--rows", "30", "--width", "2", "--init"]):
        assert [cli(shlex.split(line)[1:]).code for line in block.splitlines()] == [0, 0, 0]
    assert json.loads(cli("status tuning --json").out) == SelfTuning("tuning").status().to_dict()
    assert "leave out --strategy" in cli("query ids.txt --self-tuning tuning -s mpro").err


def test_the_configs_table_gives_the_strategy_and_its_k(cli):
    Path("topk.toml").write_text(
        'attributes.a = { weight = 1, cost = 0 }\nself_tuning = { folder = "state", k = 1 }'
    )
    assert isinstance(load_config("topk.toml").strategy, SelfTuning)
    assert json.loads(cli("query --json", "id,a\nx,1\ny,2\n").out)["ids"] == ["y"]
    assert any(Path("state").iterdir())


def tuned_from_history(cli, *flags):
    """Writes a config and 45 past queries in which `cheap` predicts `costly`, and learns from them."""
    Path("topk.toml").write_text(
        "attributes.cheap = { weight = 0, cost = 0 }\n"
        'attributes.costly = { weight = 1, cost = 1, source.url = "http://127.0.0.1:1/" }'
    )
    lines = ["query,id,cheap,costly"]
    for query, (truth, noise) in enumerate(np.random.default_rng(len(flags)).normal(size=(45, 2, 30))):
        lines += [f"{query},{row},{truth[row] + noise[row] / 4},{truth[row]}" for row in range(30)]
    Path("past.csv").write_text("\n".join(lines))
    return cli(["tuning", "learn", "tuning", "past.csv", *flags])


def test_an_operator_starts_from_history_pins_goes_back_and_starts_afresh(cli):
    def status():
        return json.loads(cli("status tuning --json").out)

    assert "Added 45 of 45 queries" in tuned_from_history(cli, "-k", "3").err
    first = status()
    assert first["phase"] == "promised"
    assert "no earlier plan" in cli("tuning roll-back tuning").err
    tuned_from_history(cli)
    assert status()["history"] == 90
    assert status()["expected_cost"] != first["expected_cost"]

    assert "pinned" in cli("tuning roll-back tuning").out
    assert status()["expected_cost"] == first["expected_cost"]
    cli("tuning unpin tuning")
    assert not status()["pinned"]
    cli("tuning pin tuning")
    assert status()["pinned"]
    assert cli("tuning reset tuning").code == 0
    assert (status()["phase"], status()["history"], status()["pinned"]) == ("learning", 0, False)
    assert [path.name for path in Path("tuning").rglob("*.json*")] == ["state.json"]


def test_a_folder_with_two_goals_shows_the_last_and_is_changed_only_by_name(cli):
    tuned_from_history(cli, "-k", "3")
    tuned_from_history(cli, "-k", "4")
    shown = cli("status tuning")
    assert "k=4" in shown.out
    assert "also used for k=3" in shown.err
    assert "several goals" in cli("tuning pin tuning").err
    assert "pinned" in cli("tuning pin tuning -k 3").out
    assert not SelfTuning("tuning", 4).status().pinned
    assert "No query has been served for k=7" in cli("status tuning -k 7").out
    assert "no such goal" in cli("tuning pin tuning -k 7").err


def test_status_finds_the_goal_of_a_released_folder_and_plots_it(cli):
    shutil.copytree(Path(__file__).parents[1] / "released" / "tuning-v1", "tuning")
    shown = cli("status tuning --plot bill.svg")
    assert "k=5, recall 0.9" in shown.out
    assert "Queries:  112" in shown.out
    assert "audited recall" in Path("bill.svg").read_text()
    assert ".png" in cli("status tuning --plot bill.txt").err
