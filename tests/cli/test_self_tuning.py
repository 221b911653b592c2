import json
import re
import shlex
from pathlib import Path

from async_topk import SelfTuning, load_config
from tests.cli.test_walk import running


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
