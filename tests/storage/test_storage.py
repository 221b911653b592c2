import json
import os
import pickle

import pytest

from async_topk import ArgumentError, Cascade, Exhaustive, FormatError, Sample, load_strategy
from async_topk._search.saving import checksum
from async_topk._strategies.loading import _KINDS
from tests.storage.fixtures import FOLDER, RECIPES, decisions


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plan.json"


@pytest.mark.parametrize("name", RECIPES)
def test_a_loaded_strategy_decides_alike(name, path):
    strategy = RECIPES[name]()
    strategy.save(path)
    loaded = load_strategy(path)
    assert type(loaded) is type(strategy)
    assert loaded._to_json() == strategy._to_json()
    assert decisions(loaded, name) == decisions(strategy, name)


@pytest.mark.parametrize(
    "fixture", sorted(FOLDER.parent.glob("v*/*.json")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_files_of_every_version_decide_as_recorded(fixture):
    recorded = json.loads(fixture.with_suffix(".decisions").read_text())
    assert decisions(load_strategy(fixture), fixture.stem) == recorded


def test_every_kind_has_a_version_1_file():
    assert {json.loads(fixture.read_text())["kind"] for fixture in FOLDER.glob("*.json")} == set(_KINDS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_survives_editors_and_formatters(encoding, path):
    original = FOLDER / "cascade.json"
    saved = json.loads(original.read_text().replace(".0,", ","))
    path.write_text(json.dumps(saved, indent=2, sort_keys=True, ensure_ascii=False), encoding, newline="\r\n")
    assert load_strategy(path) == load_strategy(original)


def test_no_flipped_bit_or_cut_gives_another_strategy(path):
    strategy = Cascade(first=["text", "age"], complete=120)
    strategy.save(path)
    whole = path.read_bytes().rstrip()
    for place, byte in enumerate(whole):
        flips = [whole[:place] + bytes([byte ^ bit]) + whole[place + 1 :] for bit in (1, 4, 128)]
        for damaged in [whole[:place], *flips]:
            path.write_bytes(damaged)
            with pytest.raises(FormatError, match=r"plan\.json"):
                load_strategy(path)


def _sealed(kind, body):
    return {"kind": kind, "strategy": body, "checksum": checksum(kind, body)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4, "strategy": None}, "version 4, from a newer release"),
        ({"version": True}, "its version is True"),
        ({"format": "other"}, "not a saved strategy"),
        ({"kind": "Exhaustive"}, "checksum"),
        (_sealed("Oracle", {}), "'Oracle', from a newer release"),
        (_sealed("Sample", {"seed": 0}), "lacks 'fraction'"),
        (_sealed("Sample", {"fraction": 7, "seed": 0}), "fraction must be at most 1"),
    ],
)
def test_says_what_is_wrong(change, message, path):
    Sample(0.5).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(FormatError, match=message):
        load_strategy(path)


@pytest.mark.parametrize(
    "content", [b"[1]", b"a,b\n1,2\n", b"[" * 100_000, pickle.dumps(Exhaustive())], ids=len
)
def test_refuses_foreign_files(content, path):
    path.write_bytes(content)
    with pytest.raises(FormatError, match=r"not a saved strategy|is pickle data"):
        load_strategy(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    Sample(0.5).save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ArgumentError, match="No space left"):
        Sample(0.9).save(path)
    assert load_strategy(path) == Sample(0.5)
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_a_link_and_the_mode(path):
    Sample(0.5).save(path)
    path.chmod(0o640)
    link = path.with_name("current.json")
    link.symlink_to(path)
    Sample(0.9).save(link)
    assert load_strategy(path) == Sample(0.9)
    assert path.stat().st_mode & 0o777 == 0o640


def test_bad_paths_are_named(path):
    with pytest.raises(FormatError, match=r"cannot read .*plan\.json"):
        load_strategy(path)
    with pytest.raises(ArgumentError, match="folder"):
        Exhaustive().save(path.parent)
    with pytest.raises(ArgumentError, match="cannot write"):
        Exhaustive().save(path / "deeper.json")
