"""A new user's first steps, with the commands that `--help` lists."""

import json
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from async_topk import load_config
from async_topk._data import load_flights

COMMAND = [sys.executable, "-m", "async_topk"]


@contextmanager
def running(arguments):
    """Yields a list that gets the mock server's output once it has stopped."""
    command = [*COMMAND, *arguments, "--port", "0", "--latency", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as server:
        output = []
        try:
            assert server.stdout.readline().startswith("Serving ")
            yield output
        finally:
            server.send_signal(signal.SIGTERM)
            output.append(server.stdout.read())
    assert server.returncode == 0


def walk(cli, *mock_flags):
    """Takes the steps of `--help`, checks the bills against the server's, and returns the last answer."""
    lines = [line for line in cli("--help").out.splitlines() if line.startswith("  async-topk ")]
    mock, *steps = (shlex.split(line, comments=True)[1:] for line in lines)
    assert [step[0] for step in steps] == ["check", "query", "fit", "evaluate", "query"]
    with running([*mock, *mock_flags]) as server_output:
        past = Path("queries.jsonl")
        kept = past.read_text().splitlines()[::2]  # Half are enough, and quicker.
        past.write_text("\n".join(kept))
        outcomes = [cli(step) for step in steps]
        result = json.loads(cli([*steps[-1], "--json"]).out)
    assert [outcome.code for outcome in outcomes] == [0] * 5
    assert f"Fitted Adaptive on {len(kept)} queries" in outcomes[2].out
    shown = sum(billed(outcomes[step].out, "Bill: ") for step in (0, 1, 4)) + result["cost"]
    assert shown == pytest.approx(billed(server_output[0], "The server's bill: "), abs=0.5)
    return result


def billed(text, label):
    return float(text.partition(label)[2].split()[0].strip(".").replace(",", ""))


def test_from_an_empty_folder_to_a_cheaper_query(cli):
    assert walk(cli, "--rows", "40", "--width", "3")["cost_fraction"] < 1


@pytest.mark.slow
def test_from_an_empty_folder_to_a_cheap_query_on_the_flights(cli):
    result = walk(cli)
    attributes, _, test = load_flights()
    day = test.queries.index(result["ids"][0].partition("@")[2])
    scores = np.nan_to_num(test[day]) @ [attribute.weight for attribute in attributes]
    best = {test.ids[day][row] for row in np.argsort(-scores)[:10]}
    assert len(best & {id_.partition("@")[0] for id_ in result["ids"]}) >= 8
    assert result["cost_fraction"] < 0.25


def test_a_table_is_served_with_a_context_for_each_query(cli):
    Path("table.csv").write_text('query,id,a b,note\nx,"p,q",1,n\nx,r,2,n\ny,"p,q",4,n\ny,r,,n\n')
    with running(["mock", "table.csv", "--init"]) as output:
        assert cli("check").code == 0
        past = json.loads(cli("query --queries queries.jsonl --json").out)
        new = json.loads(cli("query ids.txt --context query=y --json").out)
    assert (past["ids"], new["ids"]) == (["r", "p,q"], ["p,q", "r"])
    assert new["bill"]["attributes"]["a b"]["missing"] == 1
    assert "--context query=y" in output[0]


@pytest.mark.slow
def test_a_faulty_generated_server_still_gives_the_exact_answer(cli):
    with running(["mock", "--rows", "40", "--width", "3", "--faults", "0.2", "--batch-size", "5", "--init"]):
        pruned, full = (
            json.loads(cli(f"query ids.txt --json -s {name}").out) for name in ("mpro", "exhaustive")
        )
    assert pruned["ids"] == full["ids"]
    assert pruned["exact"]
    assert pruned["bill"]["retries"] + full["bill"]["retries"] > 0


def test_the_printed_config_loads(cli):
    Path("topk.toml").write_text(cli("mock --print-config --port 9123").out)
    loaded, bundled = load_config("topk.toml").attributes, load_flights().attributes
    assert [(a.name, a.weight, a.cost, a.bounds) for a in loaded] == [
        (a.name, a.weight, a.cost, a.bounds) for a in bundled
    ]
    assert "127.0.0.1:9123/distance" in repr(loaded[0].source)


@pytest.mark.parametrize("name", ["topk.toml", "ids.txt"])
def test_init_keeps_a_file_of_the_users(cli, tmp_path, name):
    Path(name).write_text("mine")
    code, _, err = cli("mock --init --rows 5 --port 0")
    assert code == 2
    assert "--force" in err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize("days", [8, pytest.param(None, marks=pytest.mark.slow)])
def test_the_demo_leads_with_adaptive_and_agrees_with_the_server(cli, monkeypatch, days):
    flights = load_flights()
    if days is not None:
        flights = flights._replace(train=flights.train[:days], test=flights.test[:1])
    monkeypatch.setattr("async_topk._cli.demo.load_flights", lambda: flights)
    code, out, _ = cli("demo --days 1")
    rows = [line.split() for line in out.partition("on average")[2].splitlines() if "%" in line]
    assert (code, [row[0] for row in rows]) == (0, ["Adaptive", "Cascade", "PR", "MPro", "Exhaustive"])
    assert float(rows[0][2].rstrip("%")) < 25
    assert (rows[3][3], rows[4][2:4]) == ("1.000", ["100.0%", "1.000"])
    counted, charged = (
        out.partition("the client counted ")[2].splitlines()[0].split(" and the server charged ")
    )
    assert counted == charged.rstrip(".")
