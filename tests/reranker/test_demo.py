"""What `async-topk demo rerank` reads. `test_real_model.py` runs it with the model."""

import pytest

from async_topk._cli import main
from async_topk._cli.demo_passages import Retriever, folder_passages, library_passages, read_questions


@pytest.mark.slow
def test_the_library_gives_passages_that_the_retriever_finds():
    passages, scores = Retriever(library_passages()).search("Recursively copy a directory tree", 5)
    assert passages[0].startswith("copytree in shutil: ")
    assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_folder_is_cut_into_passages_and_no_word_is_lost(encoding, tmp_path):
    text = "Café\r\n\r\n" + " ".join(f"word{number}" for number in range(600)) + "\r\n\r\nThe end."
    (tmp_path / "notes.MD").write_bytes(text.encode(encoding))
    (tmp_path / ".hidden.txt").write_text("secret")
    passages = folder_passages(tmp_path)
    assert " ".join(passages).split() == text.split()
    assert max(map(len, passages)) <= 1000
    assert read_questions(tmp_path / "notes.MD")[0] == "Café"


def test_a_file_in_a_code_page_is_left_out_with_a_warning(tmp_path, capsys):
    (tmp_path / "old.txt").write_bytes("Café au lait".encode("cp1252"))
    (tmp_path / "new.txt").write_text("Tea")
    assert folder_passages(tmp_path) == ["Tea"]
    assert "old.txt is not UTF-8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent"], "not a folder"),
        (["empty"], "holds no file"),
        (["."], "found 1 passage"),
        (["--passages", "3"], "--passages must be"),
    ],
)
def test_bad_input_is_refused_before_the_model_loads(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "one.txt").write_text("One passage.")
    assert main(["demo", "rerank", *arguments]) == 2
    assert cause in capsys.readouterr().err
