"""`async-topk rerank`, over a stand-in service whose scores and count of pairs the tests know."""

import gzip
import json
import re
import shlex
import signal
import subprocess
import sys
import threading
import types
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from async_topk._cli.rerank_journal import Answer, Journal
from async_topk._collections import read_run

DEPTH = 12
COMMAND = "rerank first.trec --corpus corpus.jsonl --queries queries.tsv"
REAL_MODEL = "cross-encoder/ms-marco-MiniLM-L6-v2"


def score_of(question, text):
    """A passage spells out its own score."""
    return float(text.split()[-1])


def write_collection(queries=4, candidates=DEPTH, noise=3.0):
    """Writes the files, and returns each query's true scores by id, in the retriever's order."""
    random = np.random.default_rng(0)
    truth, corpus, run = {}, [], []
    for query in range(queries):
        first = np.sort(random.normal(size=candidates))[::-1]
        scores = (first + noise * random.normal(size=candidates)).round(3).tolist()
        truth[f"q{query}"] = {f"{query:03}{row:03}": score for row, score in enumerate(scores)}
        for row, (id, score) in enumerate(truth[f"q{query}"].items()):
            corpus.append(json.dumps({"_id": id, "title": "Heading", "text": f"passage worth {score}"}))
            run.append(f"q{query} Q0 {id} {row + 1} {first[row]} bm25")
    Path("corpus.jsonl").write_text("\n".join(corpus))
    Path("first.trec").write_text("\n".join(run))
    Path("queries.tsv").write_text("".join(f"{name}\tquestion {name}\n" for name in truth))
    judged = (f"{name} 0 {id} {int(score > 0)}\n" for name in truth for id, score in truth[name].items())
    Path("qrels.txt").write_text("".join(judged))
    return truth


def best(scores, k):
    return sorted(scores, key=scores.get, reverse=True)[:k]


def order_in(path="reranked.trec"):
    return {name: list(scores) for name, scores in read_run(path).items()}


class Service(BaseHTTPRequestHandler):
    """This reranker notes what it scores, and can fail or stall on one question."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if body["query"] == self.server.stalls_on:
            self.server.stalled.set()
            self.server.released.wait()
            return
        if body["query"] == self.server.fails_on:
            self.send_error(503)
            return
        self.server.scored += [(body["query"], text) for text in body["texts"]]
        reply = [
            {"index": at, "score": score_of(body["query"], text)} for at, text in enumerate(body["texts"])
        ]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def service():
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.scored, server.fails_on, server.stalls_on = [], None, None
        server.stalled, server.released = threading.Event(), threading.Event()
        source = f'{{ type = "rerank", service = "tei", url = "http://127.0.0.1:{server.server_port}" }}'
        Path("topk.toml").write_text(
            f"retry.attempts = 1\nattributes.rerank = {{ weight = 1, cost = 2, source = {source} }}\n"
        )
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server
        server.released.set()
        server.shutdown()
        thread.join()


@pytest.fixture
def truth():
    return write_collection()


def add_to_config(text):
    Path("topk.toml").write_text(Path("topk.toml").read_text() + text + "\n")


def test_winners_lead_and_the_others_keep_their_order(cli, service, truth):
    code, out, _ = cli(f"{COMMAND} -k 3 --depth 8 --json")
    assert code == 0
    for name, scores in read_run("reranked.trec").items():
        winners = best(dict(list(truth[name].items())[:8]), 3)
        assert list(scores) == winners + [id for id in truth[name] if id not in winners]
        assert [scores[id] for id in winners] == [truth[name][id] for id in winners]
    assert len(service.scored) == 4 * 8
    assert json.loads(out)["bill"]["cost"] == 2 * len(service.scored)
    assert all(text.startswith("Heading passage") for _, text in service.scored)
    assert not list(Path().glob("reranked.trec.*"))


def test_exact_ranks_every_candidate(cli, service, truth):
    assert cli(f"{COMMAND} --exact --no-titles --tag mine -o new.gz").code == 0
    assert order_in("new.gz") == {name: best(scores, DEPTH) for name, scores in truth.items()}
    assert gzip.decompress(Path("new.gz").read_bytes()).endswith(b" mine\n")
    assert all(text.startswith("passage") for _, text in service.scored)


def test_winners_only_with_the_configs_k(cli, service, truth):
    add_to_config('self_tuning = { folder = "tuning", k = 2 }')
    assert cli(f"{COMMAND} --winners-only").code == 0
    assert order_in() == {name: best(scores, 2) for name, scores in truth.items()}
    assert json.loads(cli("status tuning --json").out)["queries"] == 4


@pytest.mark.parametrize(("key", "flag"), [("min_score = 1", ""), ("min_score = 9", "--min-score 1")])
def test_nothing_under_the_minimum_score_is_written(cli, service, truth, key, flag):
    add_to_config(key)
    assert cli(f"{COMMAND} {flag}").code == 0
    expected = {name: [id for id in best(own, 10) if own[id] >= 1] for name, own in truth.items()}
    assert order_in() == expected


def test_a_query_with_no_passage_left_keeps_its_order(cli, service, truth):
    Path("corpus.jsonl").write_text(Path("corpus.jsonl").read_text().replace('"_id": "000', '"_id": "x'))
    assert cli(f"{COMMAND} --skip-missing").code == 0
    assert order_in()["q0"] == list(truth["q0"])


def test_the_runs_own_scores_can_count(cli, service, truth):
    add_to_config("attributes.retriever = { weight = 10, cost = 0 }")
    assert cli(f"{COMMAND} --exact").code == 0
    for name, first in read_run("first.trec").items():
        expected = {id: 10 * first[id] + truth[name][id] for id in first}
        assert read_run("reranked.trec")[name] == pytest.approx(expected, abs=1e-5)


def test_a_model_can_rank_by_the_rerankers_scores(cli, service, truth):
    lightgbm = pytest.importorskip("lightgbm")
    seen = np.linspace(-9, 9, 200)[:, None]
    data = lightgbm.Dataset(seen, -seen.ravel(), feature_name=["rerank"])
    model = lightgbm.train({"verbose": -1, "num_threads": 1}, data, num_boost_round=3)
    model.save_model("ranker.txt")
    Path("topk.toml").write_text(Path("topk.toml").read_text().replace("weight = 1, ", ""))
    add_to_config('score = "ranker.txt"')
    assert cli(f"{COMMAND} --recall 1 -k {DEPTH}").code == 0
    for name, scores in read_run("reranked.trec").items():
        expected = model.predict(np.array([[truth[name][id]] for id in scores]))
        assert list(scores.values()) == pytest.approx(expected.tolist(), abs=1e-4)


def test_it_learns_to_score_fewer_passages(cli, service):
    truth = write_collection(queries=40, candidates=40, noise=0.3)
    code, _, err = cli(f"{COMMAND} -k 3 --winners-only --concurrency 1")
    assert code == 0
    assert err.count("is an estimate") == 1
    found = [id in best(truth[name], 3) for name, ids in order_in().items() for id in ids]
    assert np.mean(found) >= 0.9
    assert len(service.scored) < 0.75 * 40 * 40


def test_a_failed_run_goes_on_where_it_stopped(cli, service, truth):
    service.fails_on = "question q2"
    code, _, err = cli(f"{COMMAND} --exact --concurrency 1")
    assert code == 1
    assert "Bill: " in err
    assert "The answers to 2 of 4 queries are kept" in err
    assert "error: query q2: " in err
    assert not Path("reranked.trec").exists()
    assert not re.search("question|passage|worth|Heading", Path("reranked.trec.partial").read_text())

    service.fails_on = None
    with open("reranked.trec.partial", "a") as journal:
        journal.write('\n{"format": "async-topk-rerank-journal", "version": 1, "dig')
    summary = json.loads(cli(f"{COMMAND} --exact --json").out)
    assert order_in() == {name: best(scores, DEPTH) for name, scores in truth.items()}
    assert len(service.scored) == 4 * DEPTH
    assert summary["resumed_cost"] + summary["bill"]["cost"] == 2 * len(service.scored)


@pytest.mark.parametrize(
    ("flags", "file", "old", "new", "asked_again"),
    [
        ("-k 2", "topk.toml", "", "", 3),
        ("--no-titles", "topk.toml", "", "", 3),
        ("", "topk.toml", "weight = 1", "weight = -1", 3),
        ("", "topk.toml", '"tei"', '"tei", model = "other"', 3),
        ("", "queries.tsv", "question q0", "another", 1),
        ("--concurrency 2", "topk.toml", "attempts = 1", "attempts = 2", 0),
    ],
)
def test_a_kept_answer_serves_only_the_same_question(cli, service, truth, flags, file, old, new, asked_again):
    service.fails_on = "question q3"
    assert cli(f"{COMMAND} --concurrency 1").code == 1
    service.fails_on = None
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert json.loads(cli(f"{COMMAND} --json {flags}").out)["resumed_queries"] == 3 - asked_again


def test_a_journal_of_version_1_opens():
    journal = Journal(str(Path(__file__).parent / "fixtures" / "journal-v1.partial"))
    assert journal.answers == {"5f" * 16: Answer({"007": 2.5, "d2": -1.0}, "complete", 24.0, 0.5)}


def test_only_degraded_queries_are_asked_again(cli, service, truth):
    service.fails_on = "question q1"
    code, _, err = cli(f"{COMMAND} --exact --on-error degrade")
    assert code == 3
    assert "a service failed in 1 query" in err
    assert order_in()["q1"] == list(truth["q1"])
    service.fails_on = None
    assert cli(f"{COMMAND} --exact").code == 0
    assert order_in()["q1"] == best(truth["q1"], DEPTH)
    assert len(service.scored) == 4 * DEPTH


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_buys_nothing_twice(cli, service, truth, stop):
    service.stalls_on = "question q3"
    command = [sys.executable, "-m", "async_topk", *COMMAND.split(), "--concurrency", "1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert service.stalled.wait(60)
        process.send_signal(stop)
        err = process.communicate()[1]
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert err.startswith("Bill: 96 ")
    service.stalls_on = None
    assert cli(COMMAND).code == 0
    assert len(service.scored) == 4 * DEPTH


def test_a_budget_holds_for_each_query(cli, service, truth):
    code, _, err = cli(f"{COMMAND} --budget 10")
    assert code == 3
    assert "the budget ran out in 4 queries" in err
    assert 0 < len(service.scored) <= 4 * 5
    assert {name: set(ids) for name, ids in order_in().items()} == {name: set(truth[name]) for name in truth}


def test_what_has_no_text_is_skipped_only_on_request(cli, service, truth):
    Path("corpus.jsonl").write_text(Path("corpus.jsonl").read_text().replace('"000000"', '"other"'))
    code, _, err = cli(COMMAND)
    assert code == 2
    assert "1 of the run's 48 ids are not in corpus.jsonl ('000000'); with --skip-missing" in err
    assert not service.scored

    Path("queries.tsv").write_text("q0\tquestion q0\n")
    assert cli(f"{COMMAND} --exact --skip-missing").code == 0
    del truth["q0"]["000000"]
    assert order_in() == {"q0": [*best(truth["q0"], DEPTH), "000000"]}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o first.trec", "would be overwritten"),
        ("-o -", "ordinary file"),
        ("-o absent/new.trec", "cannot write"),
        ("-o taken", "taken.partial is in the way"),
        ("--depth 0", "--depth must be"),
        ("-k 0", "k must be"),
        ("--recall 95", "must be at most 1"),
        ("--budget -1", "--budget must not be negative"),
        ("--min-score nan", "--min-score must be a finite number"),
        ("--tag 'my run'", "cannot hold the tag"),
        ("--exact --recall 0.9", "--exact scores everything"),
        ("--model m -c topk.toml", "not both"),
        ("--context query=x", "cannot set query"),
        ("--corpus queries.tsv", "is it of the same collection?"),
        ("--qrels first.trec", "expected `query 0 id grade`"),
        ("--qrels other.qrels", "judges none of the run's queries"),
    ],
)
def test_bad_input_is_one_line_and_costs_nothing(cli, service, truth, flags, message):
    Path("taken.partial").write_text("mine")
    Path("other.qrels").write_text("q9 0 d 1")
    code, out, err = cli(shlex.split(f"{COMMAND} {flags}"))
    assert code == 2
    assert message in err
    assert err.count("\n") == 1
    assert not out
    assert not service.scored


def test_blank_passages_and_qrels_that_match_nothing_are_pointed_out(cli, service, truth):
    Path("first.trec").write_text("q0 Q0 1 1 1 bm25\n")
    Path("corpus.jsonl").write_text('{"_id": "1", "text": null}')
    err = cli(f"{COMMAND} --qrels qrels.txt --budget 0").err
    assert "1 of the 1 passages are blank ('1')" in err
    assert "judges none of the run's candidates" in err


def test_a_perfect_reranker_reaches_an_ndcg_of_1(cli, service, truth):
    out = cli(f"{COMMAND} --qrels qrels.txt -k 5").out
    before, after = re.search(r"nDCG@5 +(\S+) +(\S+)", out).groups()
    assert float(before) < float(after) == 1


@pytest.mark.frameworks
def test_ndcg_is_what_ir_measures_finds_in_both_runs(cli, service, truth):
    import ir_measures

    Path("qrels.txt").write_text(Path("qrels.txt").read_text() + "q0 0 unretrieved 3\nq9 0 unasked 1\n")
    ours = json.loads(cli(f"{COMMAND} --qrels qrels.txt -k 3 --depth 8 --json").out)["ndcg"]
    assert list(ours) == ["3", "10"]
    for cutoff, found in ours.items():
        for when, path in {"before": "first.trec", "after": "reranked.trec"}.items():
            qrels, run = ir_measures.read_trec_qrels("qrels.txt"), ir_measures.read_trec_run(path)
            assert found[when] == pytest.approx((ir_measures.nDCG @ int(cutoff)).calc_aggregate(qrels, run))


def test_the_manuals_command_runs_a_model_by_name(cli, truth, monkeypatch):
    class CrossEncoder:
        """This stands in for the real model, which takes long to load."""

        def __init__(self, name, **options):
            assert name == REAL_MODEL

        def predict(self, pairs):
            return [score_of(*pair) for pair in pairs]

    monkeypatch.setitem(
        sys.modules, "sentence_transformers", types.SimpleNamespace(CrossEncoder=CrossEncoder)
    )
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    command = re.search(r"## Reranking.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    assert cli(shlex.split(command.replace("\\\n", ""))[1:]).code == 0
    assert {name: ids[:10] for name, ids in order_in().items()} == {
        name: best(truth[name], 10) for name in truth
    }


@pytest.mark.local
def test_the_real_model_gives_its_own_scores_by_flag_and_by_config(cli):
    from sentence_transformers import CrossEncoder

    texts = {"1": "Rye bread keeps for a week.", "2": "The ferry leaves at noon.", "3": "Owls hunt at night."}
    Path("corpus.jsonl").write_text("\n".join(json.dumps({"id": id, "contents": texts[id]}) for id in texts))
    Path("queries.tsv").write_text("q\twhen does the ferry leave\n")
    Path("first.trec").write_text("".join(f"q Q0 {id} {id} -{id} bm25\n" for id in texts))
    Path("local.toml").write_text(
        f'attributes.rerank = {{ weight = 1, source = {{ type = "local", model = "{REAL_MODEL}" }} }}'
    )
    scores = CrossEncoder(REAL_MODEL).predict(
        [("when does the ferry leave", text) for text in texts.values()]
    )
    for flags in (f"--model {REAL_MODEL}", "-c local.toml"):
        assert cli(f"{COMMAND} {flags}").code == 0
        assert read_run("reranked.trec")["q"] == pytest.approx(
            dict(zip(texts, scores, strict=True)), abs=1e-3
        )
