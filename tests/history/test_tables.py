import csv
import gzip
import io
import os
import pickle
import random

import numpy as np
import pytest

from async_topk import ArgumentError, Attribute, FormatError, read_history
from async_topk._files import delimited
from async_topk._files import rows as table_rows
from async_topk._history import reading
from tests.history.samples import ATTRIBUTES, IDS, VALUES, listed

CLEAN = "query,id,price,click_rate\na,007,1234.5,0.25\na,1.10,-2,\nb,Zoë,3,1\n"
SEMICOLONS = CLEAN.replace(",", ";")


def with_each_line(change):
    return "".join(f"{change(line)}\n" for line in CLEAN.splitlines())


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace("1234.5", "1234,5").replace("0.25", "0,25"),
    "thousands points": SEMICOLONS.replace("1234.5", "1.234,5").replace("0.25", "0,25"),
    "thousands spaces": SEMICOLONS.replace("1234.5", "1\xa0234,5").replace("0.25", "0,25"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("0.25", '"0,25"'),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "numpy header": "# " + CLEAN,
    "header as words": CLEAN.replace("query,id,price,click_rate", "Query ID, DocID ,PRICE ,Click Rate"),
    "title": 'The "price" report; 5" wide,,,\n,,,\n# price\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\nb", "\n\n   \n,,,\nb") + ",,,\n\n",
    "joined files": CLEAN.replace("\nb", "\n\ufeffquery,id,price,click_rate\nb"),
    "totals": CLEAN + "Total,,1235.5,1.25\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "typographic minus": CLEAN.replace("-2", "\u22122"),
    "accountant's minus": CLEAN.replace("-2", "(2)"),
    "boolean": CLEAN.replace("3,1", "3,TRUE"),
    "interleaved queries": "query,id,price,click_rate\na,007,1234.5,0.25\nb,Zoë,3,1\na,1.10,-2,\n",
    "all quoted": with_each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "spaces round cells": with_each_line(lambda line: line.replace(",", " , ")),
    "trailing separator": with_each_line(lambda line: line + ","),
    "reversed columns": with_each_line(lambda line: ",".join(line.split(",")[::-1])),
    "text with line breaks": CLEAN.replace("\n", ',"two\nlines, ""one"" cell"\n').replace(
        '"two\nlines, ""one"" cell"', "notes", 1
    ),
    "long text": with_each_line(lambda line: f'{line},"{"notes" if "query" in line else "x " * 99_999}"'),
    "bare quotes with tabs": CLEAN.replace(",", "\t").replace("\n", '\t"open\n').replace('"open', "notes", 1),
    "code page in a title": "Größe\n".encode("cp1252") + CLEAN.encode(),
} | {
    f"missing as {word}": CLEAN.replace("-2,", f"-2,{word}") for word in ("NA", "n/a", "NULL", "NaN", "#N/A")
}


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, variant):
    past = read(SAME_AS_CLEAN[variant])
    assert (listed(past), past.queries, past.ids) == (VALUES, ("a", "b"), IDS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2", "about 2"), "line 3, column 'price': 'about 2' is not a number"),
        (CLEAN.replace("-2", "1_000"), "line 3, column 'price'"),
        (CLEAN.replace("-2", "#DIV/0!"), "line 3, column 'price'"),
        (CLEAN.replace("-2", "-inf"), "line 3, column 'price': the value is infinite"),
        ("Title\n\n" + CLEAN.replace("3,1", "3,1e999"), "line 6, column 'click_rate': the value is infinite"),
        (CLEAN.replace("1234.5", "1234,5"), "line 2, column 5: the row has 5 cells"),
        (CLEAN[:-3], "line 4, column 'click_rate': the row has 3 cells"),
        (CLEAN.replace("007", '"007'), "line 2: a quote is not closed"),
        (SEMICOLONS.replace("0.25", "0,25"), "line 2, column 'click_rate': '0,25' does not fit"),
        ("price;click_rate\n1;2\n1,234;5\n", "line 3, column 'price': '1,234' is ambiguous"),
        ("price;click_rate\n1.234;5\n", "line 2, column 'price': '1.234' is ambiguous"),
        (
            CLEAN.replace("click_rate", "clik_rate"),
            "line 1: no column is named 'click_rate'; did you mean 'clik",
        ),
        (CLEAN.replace("id,", "price,"), "columns 2 and 3 are both named 'price'"),
        (CLEAN.replace("\nb", "\n"), "line 4, column 'query': the cell is empty"),
        (CLEAN.replace("1.10", "007"), "line 3, column 'id': id '007' is also on line 2 in query 'a'"),
        (CLEAN.replace("query", "day").replace("Zoë", "007"), "no query column was found"),
        (CLEAN.splitlines()[0], "is empty"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or cut-off gzip"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (b"PK\x03\x04\x14\0", "workbook"),
        (random.Random(0).randbytes(3000), "no column is named"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_doubtful_file_is_refused_with_the_place_and_cause(read, content, message):
    with pytest.raises(FormatError) as caught:
        read(content)
    assert message in str(caught.value)


@pytest.mark.parametrize(("decimal", "price"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_an_ambiguous_number(read, decimal, price):
    assert listed(read("price;click_rate\n1,234;5\n", decimal=decimal)) == [[[price, 5]]]


@pytest.mark.parametrize("separator", ";\t")
def test_a_late_decimal_comma_decides_for_earlier_rows(read, separator):
    text = "price;click_rate\n" + "1.000;2\n" * 30_000 + "0,5;2\n"
    assert read(text.replace(";", separator))[0][[0, -1], 0].tolist() == [1000, 0.5]


def test_an_unknown_code_page_gives_the_numbers_but_never_a_guessed_id(read):
    past = read(CLEAN.encode("cp1252"))
    assert listed(past) == VALUES
    with pytest.raises(FormatError, match=r"line 4, column 'id': byte 0xEB .* encoding='cp1252'"):
        _ = past[1:].ids
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").ids == IDS


@pytest.mark.parametrize(("name", "page"), [("größe", "cp1252"), ("цена", "cp1251"), ("価格", "cp932")])
def test_a_header_in_a_code_page_matches(read, name, page):
    assert listed(read(f"id,{name}\nx,2\n".encode(page), [Attribute(name, 1)])) == [[[2]]]


def test_columns_can_be_named(read):
    text = CLEAN.replace("query,id,price", "day,sku,EUR")
    past = read(text, query="day", id="sku", columns={"price": "eur"})
    assert (listed(past), past.ids, past.names) == (VALUES, IDS, ("price", "click_rate"))
    with pytest.raises(FormatError, match="no column is named 'days'; did you mean 'day'"):
        read(text, query="days", columns={"price": "EUR"})
    with pytest.raises(ArgumentError, match="did you mean 'price'"):
        read(text, columns={"prize": "EUR"})


def test_a_column_that_was_named_for_one_part_is_not_guessed_for_another(read):
    assert read("qid,price,click_rate\nx,1,2\ny,3,4\n", id="qid").ids == (("x", "y"),)
    assert read("id,price,click_rate\nx,1,2\nx,3,4\n", query="id").queries == ("x",)
    both = {"price": "eur", "click_rate": "eur"}
    assert listed(read("id,EUR,price\nx,1,2\n", columns=both)) == [[[1, 1]]]
    for option in ("query", "id", "label"):
        with pytest.raises(FormatError, match=r"(nothing under|no number in column) 'day'"):
            read("day,price,click_rate\n,1,2\n", **{option: "day"})


def test_spellings_that_look_the_same_name_one_query(read):
    assert read("query,price,click_rate\né b,1,2\ne\u0301\xa0b,1,2\n").queries == ("é b",)


@pytest.mark.parametrize(
    "content",
    [
        "0,0.5,1\n1,0.25,2\n",
        "q,d,1,2\nq,e,3,4\n",
        "1,2,0.5\n3,4,0.5\n",
        "qid,x,y\n7,1,2\n7,3,4\n",
        "x,y\n5,6\n",
    ],
)
def test_a_row_of_data_is_never_taken_for_a_header_of_numbers(read, content):
    with pytest.raises(FormatError, match="by name, not by position"):
        read(content, columns={"price": 1, "click_rate": 2})


@pytest.mark.parametrize("header", ["0,1,2", ",1,2", "id,1,2", "grade,1,2"])
def test_columns_may_really_be_named_by_numbers(read, header):
    assert listed(read(f"{header}\n7,5,6\n", columns={"price": 2, "click_rate": 1})) == [[[6, 5]]]


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"24\" screen"', '24" screen'),
        (r'"24\""', '24"'),
        (r'"\"a\" \\ b"', r'"a" \ b'),
        (r'"C:\dir\"', "C:\\dir\\"),
        (r'"a\""b"', r"a\"b"),
    ],
)
def test_a_backslash_escapes_a_quote_only_where_nothing_else_fits(read, separator, written, meant):
    text = f"query,id,price,click_rate\n{written},x,1,2\n{written},y,3,4\n".replace(",", separator)
    assert read(text).queries == (meant,)


def test_text_after_a_closing_quote_is_refused(read):
    with pytest.raises(FormatError, match="line 2: a quote is not closed, or text follows it"):
        read('id,price,click_rate\n"a"b,1,2\n')


def test_labels_are_found_or_named(read):
    text = "qid,Label,grade,price,click_rate\na,2,0,1,1\nb,1,0,1,1\na,,3,1,1\n"
    np.testing.assert_array_equal(np.concatenate(read(text).labels), [2, np.nan, 1])
    assert listed(read(text, label="grade")[:1].labels) == [[0, 3]]
    assert listed(read(text)) == [[[1, 1], [1, 1]], [[1, 1]]]
    assert read(text, columns={"price": "label"}).labels is None


def test_a_label_column_of_text_matters_only_if_it_was_named(read):
    text = "label,price,click_rate\n" + "1,1,2\n" * 30_000 + "shoes,1,2\n"
    assert read(text).labels is None
    with pytest.raises(FormatError, match="line 30002, column 'label': 'shoes' is not a number"):
        read(text, label="label")


def test_token_counts_serve_the_attributes_priced_by_token(read):
    attributes = [Attribute("a", 1), Attribute("b", 1, token_cost=1), Attribute("c", 1, output_token_cost=2)]

    def tokens(**options):
        (query,) = read("a,b,c,tokens,n\n1,1,1,10,5\n1,1,1,,7\n1,1,1,30,9\n", attributes, **options)._queries
        return {name: counts.T.tolist() for name, counts in query.tokens.items()}

    assert tokens() == {"b": [[10, 20, 30], [0, 0, 0]], "c": [[10, 20, 30], [1, 1, 1]]}
    assert [counts[0] for counts in tokens(tokens="n").values()] == [[5, 7, 9]] * 2
    assert [counts[0] for counts in tokens(tokens={"c": "n"}).values()] == [[10, 20, 30], [5, 7, 9]]
    with pytest.raises(ArgumentError, match="'a', which is no attribute priced by token"):
        tokens(tokens={"a": "n"})
    with pytest.raises(ArgumentError, match="no attribute is priced by token"):
        read(CLEAN, tokens="price")


def test_names_that_nearly_agree_are_kept_apart(read):
    attributes = [Attribute("rate", 1), Attribute("Rate", 1)]
    assert listed(read("Rate,rate\n1,2\n", attributes)) == [[[2, 1]]]
    with pytest.raises(FormatError, match="no column is named 'Rate'"):
        read("rate,other\n1,2\n", attributes)
    with pytest.raises(FormatError, match="no column is named 'f1_1'"):
        read("f11,other\n1,2\n", [Attribute("f1_1", 1)])


def test_a_table_with_no_labels_is_one_query(read):
    past = read("price,click_rate\n1,2\n3,4\n")
    assert (listed(past), past.ids) == ([[[1, 2], [3, 4]]], (("1", "2"),))


def test_a_candidate_called_total_is_kept(read):
    assert read("id,price,click_rate\nx,1,2\ny,1,2\ntotal,5,4\n").ids == (("x", "y", "total"),)


def test_a_slice_is_a_history(read):
    later = pickle.loads(pickle.dumps(read(CLEAN)[1:]))
    assert (listed(later), later.queries, later.ids) == (VALUES[1:], ("b",), IDS[1:])
    assert later.names == ("price", "click_rate")


@pytest.mark.parametrize("seed", range(30))
def test_random_tables_read_back_whichever_way_each_block_is_parsed(read, monkeypatch, seed):
    draw = random.Random(seed)
    monkeypatch.setattr(delimited, "_CHARACTERS_PER_BLOCK", draw.choice([1, 60, 500]))
    oddities = ["", "", "", ",,", ",NA,", '"', "\n", "#", ";", "\t", "+nan", ' "', "."]
    rows = [
        ["NA", f"{row}{draw.choice(oddities)}x", draw.choice([row, row / 8]), draw.choice([None, -row / 4])]
        for row in range(60)
    ]
    text = io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
    writer = csv.writer(text, delimiter=draw.choice(",\t|;"), quoting=quoting)
    writer.writerow(["query", "id", "price", "click_rate"])
    for row in rows:
        writer.writerow(
            [str(cell).replace(".", ",") if seed % 2 and type(cell) is float else cell for cell in row]
        )
    past = read(text.getvalue())
    assert (past.queries, past.ids) == (("NA",), (tuple(row[1] for row in rows),))
    np.testing.assert_array_equal(past[0], [[row[2], -1 if row[3] is None else row[3]] for row in rows])


def test_stray_quotes_in_tsv_swallow_no_rows(read):
    past = read('note\tprice\tclick_rate\n"a\t1\t2\nb\t3\t4\n5"\t5\t6\n')
    assert listed(past) == [[[1, 2], [3, 4], [5, 6]]]


def test_an_open_file_can_be_read():
    for file in (io.StringIO(CLEAN), io.BytesIO(CLEAN.encode("utf-16"))):
        assert read_history(file, ATTRIBUTES).ids == IDS


def test_a_pipe_can_be_read():
    outlet, inlet = os.pipe()
    os.write(inlet, CLEAN.encode())
    os.close(inlet)
    try:
        assert listed(read_history(f"/dev/fd/{outlet}", ATTRIBUTES)) == VALUES
    finally:
        os.close(outlet)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reading.MAX_BYTES + 1)
    with pytest.raises(FormatError, match="the limit is 4,096 MiB"):
        read_history(file.name, ATTRIBUTES)


def test_the_size_limit_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 1 << 20)
    with pytest.raises(FormatError, match="too large"):
        read(gzip.compress(b"1" * (2 << 20)))


def test_a_gzip_bomb_is_refused_long_before_the_size_limit(read):
    with pytest.raises(FormatError, match="unpacks over 300-fold"):
        read(gzip.compress(b"0" * (4 << 20)) * 2000)


def test_too_many_cells_are_refused_before_any_is_parsed(read):
    attributes = [Attribute(f"a{number}", 1) for number in range(1000)]
    with pytest.raises(FormatError, match="the limit is 100,000,000 cells"):
        read("not even a header\n" * 101_000, attributes)


@pytest.mark.parametrize("line", ["0 qid:1 1:x", '{"price": "x"}', "x,x"])
def test_one_row_too_many_is_refused_before_any_is_parsed(read, monkeypatch, line):
    for module in (reading, table_rows):
        monkeypatch.setattr(module, "MAX_CELLS", 1000)
    header = "price,click_rate\n" if line == "x,x" else ""
    with pytest.raises(FormatError, match="the limit is 1,000 cells"):
        read(header + f"{line}\n" * 501)
    assert len(read("price,click_rate\n" + "1,2\n\n" * 500)[0]) == 500


def test_bad_arguments_are_named(read, tmp_path):
    with pytest.raises(FormatError, match=r"cannot read .*absent\.csv: No such file"):
        read_history(tmp_path / "absent.csv", ATTRIBUTES)
    with pytest.raises(FormatError, match="no file of data at"):
        read_history(tmp_path, ATTRIBUTES)
    with pytest.raises(ArgumentError, match="a path or a data frame"):
        read_history(3, ATTRIBUTES)
    with pytest.raises(ArgumentError, match="encoding 'ansi-ish' is not known"):
        read(CLEAN, encoding="ansi-ish")
