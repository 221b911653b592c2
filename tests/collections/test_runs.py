import math

import numpy as np
import pytest

from async_topk import FormatError
from async_topk._collections import mean_ndcg, read_qrels, read_run, run_lines


@pytest.fixture
def written(tmp_path):
    def written(content, name="file"):
        (tmp_path / name).write_text(content)
        return str(tmp_path / name)

    return written


def test_a_run_is_ordered_by_score_and_then_by_rank(written, caplog):
    run = read_run(written("1 Q0 c 3 1.5 x\n2\tQ0\t007\t1\t-1e-3\tx\n1 Q0 b 2 1.5 x\n\n1  Q0 a 1 2 x\n"))
    assert list(run["1"].items()) == [("a", 2), ("b", 1.5), ("c", 1.5)]
    assert run["2"] == {"007": -0.001}
    assert not caplog.text


def test_a_run_of_distances_is_pointed_out(written, caplog):
    assert list(read_run(written("1 Q0 near 1 0.1 x\n1 Q0 far 2 0.9 x\n"))["1"]) == ["far", "near"]
    assert "negate the scores if they are distances" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "1 0 a 2\n1 0 b 0\n",
        "query-id\tcorpus-id\tscore\n1\ta\t2\n1\tb\t0\n",
        "docno,label,qid\na,2.0,1\nb,0,1\n",
        '{"query-id": "1", "corpus-id": "a", "score": 2}\n{"query-id": "1", "corpus-id": "b", "score": 0}\n',
    ],
    ids=["trec", "beir", "pyterrier", "mteb"],
)
def test_qrels(written, content):
    assert read_qrels(written(content)) == {"1": {"a": 2, "b": 0}}


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_run, "", "holds no query"),
        (read_run, "1 0 a 2\n", "line 1: expected `query Q0 id rank score tag`"),
        (read_run, "1 Q0 a 1 1,5 x\n", "the score must be a finite number, not '1,5'"),
        (read_run, "1 Q0 a 12.5 1 x\n", "the rank must be a whole number"),
        (read_run, "1 Q0 a 1 nan x\n", "the score must be a finite number"),
        (read_run, "1 Q0 a 1 2 x\n1 Q0 a 2 1 x\n", "line 2: query '1' already has the id 'a'"),
        (read_qrels, "", "holds no judgement"),
        (read_qrels, "1 Q0 a 1 2 x\n", "line 1: expected `query 0 id grade`"),
        (read_qrels, "1 0 a 0.5\n", "must be a whole number"),
        (read_qrels, "1 0 a 1\n1 0 a 2\n", "already has another grade"),
    ],
)
def test_what_could_be_misread_is_refused(written, read, content, message):
    with pytest.raises(FormatError, match=message):
        read(written(content))


AWKWARD_SCORES = [1e300, 1e300, 3.0, 3.0, 1 + 1e-12, 1.0, 2.0, 1e-60, 0.0, 0.0, 0.0, -1e300, -1e300]


def test_written_scores_fall_strictly_in_single_precision():
    lines = run_lines("q", ((f"d{at}", score) for at, score in enumerate(AWKWARD_SCORES)), "tag").splitlines()
    singles = np.array([line.split()[4] for line in lines], np.float32)
    assert (singles[:-1] > singles[1:]).all()
    assert lines[2] == "q Q0 d2 3 3.0 tag"


def test_ndcg_by_hand():
    run = {"1": {"a": 3.0, "b": 2.0, "c": 1.0}, "unjudged": {"a": 1.0}}
    qrels = {"1": {"b": 1, "c": 3, "not retrieved": 2}, "not run": {"a": 1}}
    assert mean_ndcg(run, qrels, 2) == pytest.approx(1 / math.log2(3) / (3 + 2 / math.log2(3)) / 2)


@pytest.mark.frameworks
@pytest.mark.parametrize("k", [1, 5, 10])
def test_ndcg_is_that_of_ir_measures(written, k):
    import ir_measures

    random = np.random.default_rng(k)
    # There are ties, ties in single precision only, negative grades, and queries that one side lacks.
    scores = [1.0, 1.0 + 1e-9, 2.0, 2.5, -3.0]
    run = "".join(f"{q} Q0 d{d} 0 {random.choice(scores)} x\n" for q in range(30) for d in range(20))
    qrels = "".join(f"{q} 0 d{d} {random.integers(-1, 4)}\n" for q in range(3, 33) for d in range(8, 25))
    run, qrels = written(run, "run"), written(qrels + "0 0 d1 0\n", "qrels")
    measure = ir_measures.nDCG @ k
    theirs = measure.calc_aggregate(ir_measures.read_trec_qrels(qrels), ir_measures.read_trec_run(run))
    assert mean_ndcg(read_run(run), read_qrels(qrels), k) == pytest.approx(theirs, abs=1e-9)


@pytest.mark.frameworks
def test_ir_measures_keeps_the_order_that_was_written(written):
    import ir_measures

    scored = [(f"d{at:02}", score) for at, score in enumerate(AWKWARD_SCORES)]
    run = list(ir_measures.read_trec_run(written(run_lines("q", scored, "tag"))))
    for rank, (id, _) in enumerate(scored, 1):
        assert ir_measures.RR.calc_aggregate({"q": {id: 1}}, run) == pytest.approx(1 / rank)
