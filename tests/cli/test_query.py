import csv
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from async_topk import Attribute, read_history
from async_topk.mock_server import Faults

ATTRIBUTES = [Attribute("cheap", 3, 1, bounds=(0, 1)), Attribute("expensive", -1, 10, bounds=(0, 1))]
VALUES = np.random.default_rng(0).random((300, 2))
IDS = [f"{row:03}" for row in range(300)]
BEST = [IDS[row] for row in np.argsort(-(VALUES @ [3, -1]))]
STDIN = "\n".join(IDS)
DOWN = {"expensive": Faults(error_after_charge=1)}
ONE_ATTEMPT = "retry.attempts = 1"


def test_json_has_the_right_answer_and_the_servers_bill(cli, serve):
    server = serve(ATTRIBUTES, VALUES, ids=IDS)
    code, out, err = cli("query -k 5 --json", STDIN)
    result = json.loads(out)
    assert code == 0
    assert result["ids"] == BEST[:5]
    assert result["exact"]
    assert result["cost"] == server.bill.cost < 3300
    assert err.startswith("Bill: ")
    assert "\x1b" not in out + err


def test_the_table_shows_ids_as_plain_text(cli, serve):
    serve(ATTRIBUTES, VALUES[:3], ids=["[bold]x[/bold]", "\x1b[2Jy", "z" * 300])
    code, out, _ = cli("query", json.dumps(["[bold]x[/bold]", "\x1b[2Jy", "z" * 300]))
    assert code == 0
    assert all(
        text in out for text in ("[bold]x[/bold]", r"\x1b[2Jy", "z" * 300, "Complete and exact", "Bill: 33 ")
    )


def test_csv_escapes_an_id_only_on_a_terminal(cli, serve, monkeypatch):
    serve(ATTRIBUTES, VALUES[:1], ids=["a\x1b[2J"])
    assert ",a\x1b[2J," in cli("query -f csv", "a\x1b[2J").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert r",a\x1b[2J," in cli("query -f csv", "a\x1b[2J").out


def test_csv_keeps_ids_as_text_and_reads_back(cli, serve):
    serve(ATTRIBUTES, VALUES, ids=IDS)
    out = cli("query -k 300 -f csv", STDIN).out
    row = list(csv.DictReader(io.StringIO(out)))[BEST.index("007")]
    assert (row["id"], float(row["expensive"])) == ('="007"', VALUES[7, 1])
    assert json.loads(cli("query --json", out).out)["ids"] == BEST[:10]


def test_context_and_integer_ids_reach_the_service(cli, serve):
    server = serve(ATTRIBUTES, {"a=b": VALUES}, top='id_type = "integer"', log_size=1)
    for context in ("query=a=b", '{"query": "a=b"}'):
        assert cli(["query", "-s", "exhaustive", "--context", context], "7\n8\n").code == 0
        assert (server.bill.log[0].query, server.bill.log[0].ids) == ("a=b", [7, 8])


def test_a_second_run_is_paid_from_the_cache(cli, serve):
    server = serve(ATTRIBUTES, VALUES, ids=IDS, top='cache.path = "cells.sqlite"')
    costs = [json.loads(cli("query -s exhaustive --json", STDIN).out)["cost"] for _ in range(2)]
    assert (costs, server.bill.cost) == ([3300, 0], 3300)


def test_a_budget_gives_a_flagged_partial_answer(cli, serve):
    server = serve(ATTRIBUTES, VALUES, ids=IDS)
    code, _, err = cli("query --budget 200 -f csv", STDIN)
    assert code == 3
    assert "the budget ran out" in err
    assert 0 < server.bill.cost <= 200


def test_a_timeout_gives_a_flagged_partial_answer(cli, serve):
    serve(ATTRIBUTES, VALUES, ids=IDS, faults={"expensive": Faults(stall=1)})
    code, out, _ = cli("query --timeout 0.2", STDIN)
    assert code == 3
    assert "time ran out" in out
    assert "estimated" in out


@pytest.mark.parametrize(("option", "expected"), [("", 1), ("--on-error degrade", 3)])
def test_a_failed_endpoint_is_named_beside_the_bill(cli, serve, option, expected):
    server = serve(ATTRIBUTES, VALUES, ids=IDS, faults=DOWN, top=ONE_ATTEMPT)
    code, out, err = cli(f"query --json {option}", STDIN)
    assert (code, json.loads(out)["stop_reason"]) == (expected, "source_error")
    assert json.loads(out)["cost"] >= server.bill.cost > 0
    assert "expensive" in err
    assert "Bill: " in err


@pytest.mark.parametrize("form", ["table", "csv"])
def test_no_winners_are_shown_when_nothing_could_be_read(cli, serve, form):
    serve(ATTRIBUTES, VALUES, ids=IDS, faults=Faults(unavailable=1), top=ONE_ATTEMPT)
    code, out, err = cli(f"query -f {form}", STDIN)
    assert code == 1
    assert "000" not in out
    assert err.splitlines()[-1].startswith("error: ")


def test_progress_is_drawn_on_a_terminal(cli, serve, monkeypatch):
    serve(ATTRIBUTES, VALUES, ids=IDS)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = cli("query --json", STDIN)
    assert "Querying" in err
    assert json.loads(out)["ids"] == BEST[:10]


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("stop", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_the_bill_is_shown_when_interrupted(serve, stop):
    server = serve(ATTRIBUTES, VALUES, ids=IDS, faults=Faults(stall=1))
    Path("ids.txt").write_text(STDIN)
    command = [sys.executable, "-m", "async_topk", "query", "ids.txt", "-s", "exhaustive"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while server.bill.requests < 6 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(stop)
        err = process.communicate()[1]
    assert process.returncode == 130
    assert err.startswith("Bill: 3,300 for 600 values")
    assert "Traceback" not in err


def test_many_queries_are_recorded_in_full(cli, serve):
    server = serve(ATTRIBUTES, {"x": VALUES, "y": 1 - VALUES}, ids=IDS)
    queries = (
        f"{json.dumps({'ids': IDS, 'name': 'first'})}\n{json.dumps({'ids': IDS, 'context': {'query': 'y'}})}"
    )
    code, out, err = cli("query --queries - --context query=x --record past --json --concurrency 1", queries)
    results = [json.loads(line) for line in out.splitlines()]
    assert [(result["query"], result["ids"][0]) for result in results] == [
        ("first", BEST[0]),
        ("2", BEST[-1]),
    ]
    assert code == 0
    assert server.bill.cost == 6600
    assert "Recorded 2 queries" in err
    np.testing.assert_array_equal(list(read_history("past", ATTRIBUTES)), [VALUES, 1 - VALUES])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("query -k 0", "k must be"),
        ("query --budget -1", "budget"),
        ("query absent.txt", "cannot read absent.txt"),
        ("query -s absent.json", "absent.json"),
        ("query -s adaptive", "run `async-topk fit`"),
        ("query -s mpro --record past", "read in full"),
        ("query --record topk.toml", "cannot record to topk.toml"),
        ("query --context oops", "NAME=VALUE"),
        ("query --context {oops", "not valid"),
        ("query -f jsno", "did you mean 'json'?"),
        ("query -c absent.toml", "cannot read absent.toml"),
        ("qeury", "did you mean 'query'?"),
        ("check", "--id"),
        ("query --queries - --id-column sku", "cannot apply"),
        ("mock --rows 1000000000", "--rows must be at most 10,000,000"),
        ("mock --rows 1000000 --width 1000", "--rows must be at most 100,000"),
        ("mock --rows 1 --width 1000000000", "--width must be at most"),
        ("mock --rows 1 --port 99999", "port"),
        ("mock --query-column day", "cannot apply"),
    ],
)
def test_bad_input_is_one_line_and_costs_nothing(cli, serve, command, message):
    server = serve(ATTRIBUTES, VALUES, ids=IDS)
    code, out, err = cli(command, STDIN)
    assert (code, out, server.bill.requests) == (2, "", 0)
    assert err.startswith("error: ")
    assert message in err
    assert err.count("\n") == 1


def test_check_sends_one_id_to_each_endpoint_and_says_what_is_wrong(cli, serve):
    attributes = [
        Attribute(name, 1, 1, bounds=(0, 1)) for name in ("fine", "down", "garbled", "empty", "wild")
    ]
    faults = {"down": Faults(unavailable=1), "garbled": Faults(not_json=1)}
    server = serve(attributes, [[0.5, 0, 0, np.nan, 7]], ids=["x"], faults=faults, top='check.id = "x"')
    code, out, _ = cli("check")
    lines = {line.split()[0]: line for line in out.splitlines() if line}
    assert (code, server.bill.requests) == (1, 5)
    expected = {"fine": "ok", "down": "503", "garbled": "not JSON", "empty": "no value", "wild": "outside"}
    assert all(finding in lines[name] for name, finding in expected.items())


def test_check_passes_on_working_endpoints(cli, serve):
    server = serve(ATTRIBUTES, VALUES, ids=IDS)
    code, out, _ = cli("check - --json", STDIN)
    report = json.loads(out)
    assert (code, report["cost"]) == (0, server.bill.cost)
    assert [finding["value"] for finding in report["attributes"]] == VALUES[0].tolist()
