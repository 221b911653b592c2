import gzip
import json
import tracemalloc

import pandas as pd
import pytest

from async_topk import FormatError
from async_topk._collections import read_questions, read_texts

TEXTS = {"007": 'She said "go", then left.', "1.10": "Größe 9 has an id and a text", "d3": '"Quoted" first'}
FRAME = pd.DataFrame({"id": list(TEXTS), "text": list(TEXTS.values())})


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


FORMATS = {
    "beir": json_lines({"_id": id, "title": "", "text": text, "metadata": {}} for id, text in TEXTS.items()),
    "pyserini": json_lines({"id": id, "contents": text} for id, text in TEXTS.items()),
    "pyserini array": json.dumps([{"id": id, "contents": text} for id, text in TEXTS.items()], indent=1),
    "ms marco": "".join(f"{id}\t{text}\n" for id, text in TEXTS.items()),
    "ms marco v2": json_lines({"docid": "page", "pid": id, "passage": text} for id, text in TEXTS.items()),
    "id last": json_lines({"text": text, "doc_id": id} for id, text in TEXTS.items()),
    "pandas without a header": FRAME.to_csv(sep="\t", header=False, index=False),
    "tsv": FRAME[["text", "id"]].to_csv(sep="\t", index=False),
    "csv": FRAME.to_csv(index=False),
}
PACKINGS = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}


@pytest.fixture
def written(tmp_path):
    def written(content, name="corpus"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return written


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_texts(written, form, packing):
    path = written(PACKINGS[packing](FORMATS[form]))
    assert read_texts(path) == TEXTS
    assert read_texts(path, {"d3", "absent"}) == {"d3": TEXTS["d3"]}


@pytest.mark.parametrize(
    "content",
    [
        '{"_id": "1", "title": "Owls", "text": "They hunt."}\n{"_id": 2, "title": NaN, "text": "Rye"}\n',
        'id\ttext\ttitle\n1\t"They hunt."\tOwls\n2\tRye\t\n',
        "1\thttp://owls.example\tOwls\tThey hunt.\n2\thttp://rye.example\t\tRye\n",
    ],
    ids=["beir", "dpr", "ms marco pages"],
)
def test_a_title_stands_before_its_text(written, content):
    assert read_texts(written(content)) == {"1": "Owls They hunt.", "2": "Rye"}
    assert read_texts(written(content), titles=False) == {"1": "They hunt.", "2": "Rye"}


def test_the_first_text_may_be_blank(written):
    assert read_texts(written("1\t\n2\tRye\n")) == {"1": "", "2": "Rye"}


def test_parquet(tmp_path):
    FRAME.rename(columns={"id": "_id"}).to_parquet(tmp_path / "corpus.parquet")
    assert read_texts(tmp_path / "corpus.parquet") == TEXTS


def test_a_folder_of_parts_is_one_corpus(written, tmp_path):
    for number, line in enumerate(FORMATS["pyserini"].splitlines()):
        written(line, f"docs{number}.json")
    assert read_texts(tmp_path) == TEXTS


def test_a_beir_folder_keeps_its_questions_apart_from_its_passages(written, tmp_path):
    written(FORMATS["beir"], "corpus.jsonl")
    written(gzip.compress(b'{"_id": "007", "text": "who left?"}\n'), "queries.jsonl.gz")
    assert read_texts(tmp_path) == TEXTS
    assert read_questions(tmp_path) == {"007": "who left?"}


@pytest.mark.parametrize(
    "content", ["7\twho left?\n", "qid,query\n7,who left?\n", '{"query_id": 7, "text": "who left?"}']
)
def test_questions(written, content):
    assert read_questions(written(content)) == {"7": "who left?"}


@pytest.mark.parametrize("line", ["{0}\t{1}\n", '{{"_id": "{0}", "text": "{1}"}}\n'], ids=["tsv", "json"])
def test_a_corpus_is_streamed(written, line):
    path = written("".join(line.format(number, "word " * 100) for number in range(20_000)))
    tracemalloc.start()
    try:
        texts = read_texts(path, {"19999"})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert list(texts) == ["19999"]
    assert peak < path.stat().st_size / 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no columns of ids and texts"),
        ("1,one\n2,two\n", "has no columns of ids and texts"),
        ("1\tone\n1\tanother\n", "line 2: id '1' already has another text"),
        ("1\tone\nand its second line\n", "line 2: expected an id, a tab and a text"),
        ("They hunt.\t1\n", "looks like a text, where an id should be"),
        ("1\tOwls\tThey hunt.\n", "line 1: there are 3 cells"),
        ("1\tGröße\n".encode("cp1252"), "line 1: byte 0xF6 is not UTF-8"),
        ('{"id": "1", "abstract": "one"}\n', "has no text under any of"),
        ('{"id": "1", "text": ["one"]}\n', "line 1: 'text' must be text"),
        ('{"id": "1", "text": "one"}\n{"text": "two"}\n', "line 2: there is no id"),
        ('{"id": "1", "text": "one"}\n{"id": "2", "text": "tw', "line 2: not valid JSON"),
        (gzip.compress(FORMATS["ms marco"].encode())[:-12], "cut-off gzip file"),
    ],
    ids=range(12),
)
def test_what_could_be_misread_is_refused(written, content, message):
    with pytest.raises(FormatError, match=message):
        read_texts(written(content))
