"""A program written against a release keeps working: the surface may grow, but never shrink."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("surface-*.json")}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The ways in which a call that fits the old parameters could fail or change with the new."""
    now = {name: (kind, default) for name, kind, default in new}
    old_order, new_order = ([name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new))
    found = [] if new_order[: len(old_order)] == old_order else ["the positional order changed"]
    for name, kind, default in old:
        if kind.startswith("VAR_"):
            found += [] if any(each[1] == kind for each in new) else [f"*{name} is gone"]
        elif name not in now:
            found.append(f"{name} is gone")
        elif default not in (None, now[name][1]):
            found.append(f"the default of {name} changed")
    optional = {name for name, kind, default in new if default is not None or kind.startswith("VAR_")}
    return found + [f"{name} is new and required" for name in now.keys() - {p[0] for p in old} - optional]


def assert_kept(released, current):
    assert released.keys() - current.keys() == set()
    broken = {name: breaks(old, current[name]) for name, old in released.items() if old is not None}
    assert {name: ways for name, ways in broken.items() if ways} == {}


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_every_released_name_takes_what_it_took(release):
    assert_kept(RELEASES[release]["names"], surface.names())


@pytest.mark.frameworks
@pytest.mark.parametrize("release", sorted(name for name in RELEASES if "adapters" in RELEASES[name]))
def test_every_released_adapter_takes_what_it_took(release):
    assert_kept(RELEASES[release]["adapters"], surface.adapters())


@pytest.mark.parametrize(
    ("release", "command"),
    [(name, command) for name in sorted(RELEASES) for command in RELEASES[name]["commands"]],
)
def test_every_released_command_keeps_its_flags_and_their_choices(release, command):
    current = surface.commands()[command]
    for flag, choices in RELEASES[release]["commands"][command].items():
        assert flag in current
        assert not current[flag] or set(choices) <= set(current[flag])


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda b, a=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_the_guard_tells_a_break_from_an_addition(new, kept):
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert (not breaks(old, surface.parameters(new))) == kept
