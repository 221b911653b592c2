import io

import pandas as pd
import pytest

from async_topk import FormatError
from async_topk._cli.id_files import ids_text, read_ids
from async_topk._cli.query_files import read_queries
from async_topk._cli.spreadsheets import for_spreadsheet, from_spreadsheet
from async_topk._files.text import TextFile

IDS = ["007", "Zoë A", "NA", "1.10"]
LINES = "".join(f"{id_}\n" for id_ in IDS)


def file_of(content, encoding=None):
    data = content if isinstance(content, bytes) else content.encode()
    return TextFile(io.BytesIO(data), max_bytes=1 << 20, encoding=encoding, name="ids")


def lines(template, heading=""):
    return heading + "".join(template.format(id_) + "\n" for id_ in IDS)


SAME = {
    "plain": LINES,
    "byte-order mark": LINES.encode("utf-8-sig"),
    "utf-16": LINES.replace("\n", "\r\n").encode("utf-16"),
    "spaces and blank lines": lines("  {}\t\n"),
    "comments and a fence": f"```\n# candidates\n{LINES}```",
    "heading": "ID\n" + LINES,
    "title and heading": "Candidates\n\nid\n" + LINES,
    "quoted": lines('"{}"'),
    "trailing commas": lines("{},"),
    "table": lines("x,{},1", "name,Doc ID,score\n"),
    "table with a title": lines("{};1", "Report;\nid;score\n"),
    "our own csv": lines('1,"=""{}"""', "rank,id\n"),
    "json array": '[\n"007", "Zoë A",\n"NA", "1.10"]',
    "json lines": lines('{{"id": "{}", "n": 1}}'),
    "json objects": "[" + lines('{{"doc_id": "{}"}},').rstrip(",\n") + "]",
    "parquet": pd.DataFrame({"n": 1, "doc_id": IDS}).to_parquet(),
    "our own json": '{\n"ids": ["007", "Zoë A", "NA", "1.10"],\n"cost": 1}',
}


@pytest.mark.parametrize("variant", SAME)
def test_an_id_file_as_people_save_it(variant):
    assert read_ids(file_of(SAME[variant])) == IDS


@pytest.mark.parametrize(
    "ids",
    [
        ["FR", "ID", "IT"],
        ["my id", "b"],
        ["madrid", "paris", "rome"],
        ["item 1", "item 2", "item 3"],
        ["auth0|17", "auth0|18"],
        ["Apollo 13"],
        ["0", "1", "2"],
        ["The Matrix", "Apollo 13", "Blade Runner"],
        ["#python", "#rust"],
        ["Paris, TX", "Rome"],
        ["{5f0c-2a91}", "[x]"],
        [],
    ],
)
def test_ids_that_look_like_something_else_are_kept(ids):
    assert read_ids(file_of("\n".join(ids))) == ids


@pytest.mark.parametrize("ids", [["sku", "1", "2"], ["0", "a", "b"], ["7 a", "7 b"], ['a,"b"', "#c", "d|1"]])
def test_ids_that_are_written_read_back(ids):
    assert read_ids(file_of(ids_text(ids))) == ids


def test_options():
    assert read_ids(file_of(lines("{},1", "sku,n\n")), column="SKU") == IDS
    assert read_ids(file_of(LINES.encode("cp1252"), "cp1252")) == IDS
    assert read_ids(file_of("12\n-3\n"), integers=True) == read_ids(file_of("[12, -3]")) == [12, -3]
    with pytest.raises(FormatError, match="line 2: 'Zoë A' is not a whole number"):
        read_ids(file_of(LINES), integers=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES + "007\n", "line 5: id '007' is repeated from line 1"),
        (LINES.encode("cp1252"), "line 2: byte 0xEB .*--encoding"),
        ("a,b,c\n", "line 1: .* looks like several cells"),
        (lines("{},1", "sku,n\n"), "--id-column"),
        ("id,n\n,1\n", "line 2: an id must be"),
        ("id,n\na,1\nTotal,1\n", "line 3: this looks like a row of totals"),
        ("[1.5]", "item 1: an id must be"),
        ('["a",\n"b",\n]', "not valid JSON"),
        ('{"ids": ["a"]}\n{"ids": ["b"]}\n', "--queries"),
        ("7 Q0 a 1 12.5 mine\n", "line 1: .* several cells"),
        ("7 0 a 1\n7 0 b 0\n", "several cells"),
        ("7 a\n7 b\n", "several cells"),
        ("doc score\na 0.5\nb 0.25\n", "several cells"),
        ("| doc | n |\n|---|---|\n| a | 1 |\n| b | 2 |\n", "several cells"),
        ("Report\na,1\nb,2\n", "line 2: .* several cells"),
        ("1 qid:1 1:5\n0 qid:1 1:5 2:7\n", "several cells"),
        ("product_id\nabc\n", "line 1: 'product_id' looks like a heading; give --id-column product_id"),
        ("Artikel\n101\n102\n", "looks like a heading"),
        ('"x"\n"a1"\n"a2"\n', "looks like a heading"),
        ("0\nabc\ndef\n", "looks like a heading"),
        (b"ARROW1\0\0\xff", "is Arrow data"),
    ],
    ids=range(21),
)
def test_a_doubtful_id_file_is_refused(content, message):
    with pytest.raises(FormatError, match=message):
        read_ids(file_of(content))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"ids": ["a", "a"]}', "line 2, item 2: id 'a' is repeated"),
        ('{"ids": [], "contxt": {}}', "line 2: unknown key 'contxt'; did you mean 'context'"),
        ('{"ids": [], "context": "x"}', "line 2: the context must be"),
        ("a", "line 2: expected one query"),
    ],
)
def test_every_query_of_a_file_is_checked(line, message):
    with pytest.raises(FormatError, match=message):
        read_queries(file_of(f'["fine"]\n{line}\n'))


@pytest.mark.parametrize(
    "id_",
    [
        "007",
        "1e5",
        "1.10",
        "1-2",
        "123456789012345678",
        "MAR1",
        "Sep-13",
        "TRUE",
        '=A1&"x"',
        "@a",
        "-1",
        "+" * 600,
    ],
)
def test_an_id_that_a_spreadsheet_would_change_becomes_a_text_formula(id_):
    cell = for_spreadsheet(id_)
    assert cell.startswith('="')
    assert from_spreadsheet(cell) == id_


@pytest.mark.parametrize("id_", ["doc-7", "UA1545/EWR", "Zoë", "42", "market"])
def test_other_ids_are_written_as_they_are(id_):
    assert for_spreadsheet(id_) == id_
