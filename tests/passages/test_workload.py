import json

import pytest

from benchmarks.passage_data import load_passage_workloads
from benchmarks.passage_workload import main

CORPUS = [
    {"_id": "d1", "title": "Rivers", "text": "The Nile flows north through Egypt."},
    {"_id": "d2", "title": "Cats", "text": "They sleep for about fifteen hours a day."},
    {"_id": "d3", "title": "", "text": "Dogs chase cats."},
]


@pytest.mark.local
def test_a_beir_folder_becomes_a_workload(tmp_path):
    folder = tmp_path / "pets"
    (folder / "qrels").mkdir(parents=True)
    (folder / "corpus.jsonl").write_text("\n".join(map(json.dumps, CORPUS)))
    questions = [{"_id": "q0", "text": "unjudged"}, {"_id": "q1", "text": "how long do cats sleep"}]
    (folder / "queries.jsonl").write_text("\n".join(map(json.dumps, questions)))
    (folder / "qrels" / "test.tsv").write_text("query-id\tcorpus-id\tscore\nq1\td2\t1\n")
    model = "cross-encoder/ms-marco-MiniLM-L6-v2"
    main([str(folder), "--model", model, "--output", str(tmp_path / "out"), "--depth", "2"])

    (query,) = load_passage_workloads(tmp_path / "out")["pets"]
    assert query.texts == ["Cats They sleep for about fifteen hours a day.", "Dogs chase cats."]
    assert query.labels.tolist() == [1, 0]
    assert query.tokens.tolist() == [18, 12]
    assert query.scores[0] > 1
    assert query.scores[1] < 0
