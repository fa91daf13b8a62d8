"""Whatever could be called in the last release still can. scripts/public_surface.py records it."""

import inspect
import json
import runpy
from pathlib import Path

import pytest

import jaxeco as je

TESTS = Path(__file__).parent
RELEASED = json.loads((TESTS / "public_surface.json").read_text())
surface = runpy.run_path(str(TESTS.parent / "scripts/public_surface.py"))["surface"]


def calls(arguments):
    """The ways in which a function accepts its arguments, and those that it requires."""
    accepts, requires = set(), set()
    for place, p in enumerate(
        inspect.signature(eval(f"lambda {arguments[1:-1]}: 0")).parameters.values()
    ):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            accepts.add(
                f"*args from position {place}" if p.kind == p.VAR_POSITIONAL else "**kwargs"
            )
            continue
        if p.kind != p.KEYWORD_ONLY:
            accepts.add(f"{p.name} at position {place}")
        if p.kind != p.POSITIONAL_ONLY:
            accepts.add(f"{p.name} by keyword")
        if p.default is p.empty:
            requires.add(p.name)
    return accepts, requires


def usage(entry):
    if isinstance(entry, dict):
        return set(entry["accepts"].split()), set(entry["requires"].split())
    if isinstance(entry, str):
        return calls(entry)
    return set() if entry is None else {f"the value {entry}"}, set()


def breaks(then, now):
    found = []
    for name, entry in then.items():
        if name not in now:
            found.append(f"{name} is gone")
            continue
        (accepted, required), (accepts, requires) = usage(entry), usage(now[name])
        found += [f"{name} has lost {form}" for form in sorted(accepted - accepts)]
        found += [f"{name} now requires {form}" for form in sorted(requires - required)]
    return found


@pytest.mark.parametrize("part", ["python", "commands"])
def test_nothing_that_was_released_is_lost(part):
    found = breaks(RELEASED[part], surface()[part])
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("(a, b=0, *, c=0)", []),
        ("(a=0, b=0, c=0, *, d=0)", []),
        ("(a, b=0)", ["f has lost c by keyword"]),
        ("(a, *, b=0, c=0)", ["f has lost b at position 1"]),
        ("(a, new=0, b=0, *, c=0)", ["f has lost b at position 1"]),
        ("(a, /, b=0, *, c=0)", ["f has lost a by keyword"]),
        ("(a, b, *, c=0)", ["f now requires b"]),
        ("(a, b=0, *, c=0, d)", ["f now requires d"]),
    ],
)
def test_a_signature_may_only_widen(arguments, expected):
    assert breaks({"f": "(a, b=0, *, c=0)"}, {"f": arguments, "g": "()"}) == expected


def test_a_removed_name_or_member_is_noticed(monkeypatch):
    monkeypatch.setattr(je.models, "__all__", [n for n in je.models.__all__ if n != "hsieh"])
    monkeypatch.delattr(je.Ensemble, "__mul__")
    assert breaks(RELEASED["python"], surface()["python"]) == [
        "jaxeco.Ensemble.__mul__ is gone",
        "jaxeco.models.hsieh is gone",
    ]
