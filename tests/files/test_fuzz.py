"""Seeded fuzzing of the readers: a right value or a ValueError, and nothing else."""

import contextlib
import math
import random
import re
import subprocess
import warnings

import jax
import numpy as np
import pytest

import jaxeco as je
from jaxeco._files.equations.dialects import MATHEMATICS, XPP
from jaxeco._files.equations.lowering import Lowering
from jaxeco._files.equations.operations import ARITY, ON_ARRAYS
from jaxeco._files.equations.parser import parse
from jaxeco._files.equations.tree import Definition, Name, Source

SEEDS = {
    "m.toml": 'period = "2*a"\nangles = ["y"]\n[parameters]\na = 2\nβ = "1/3"\n[states]\n'
    'x = [0, 1]\ny = []\n[start]\nx = 0.5\n[definitions]\nf(u) = "u^2/(1 + u)"\nq = "f(x)*β"\n'
    '[equations]\nx = "a*x - q"\ny = "if(t < 1, -y, max(x, 2))"\n[meanings]\nx = "prey"\n',
    "m.ode": "# model\npar a=2,b=.5\nnumber n=2\n!c=a*b\nf(u)=u^2/(1+u)\nq=f(x1)\n"
    "x[1..2]'=-x[j]+\\\n c*sum(0,n-1)of(shift(x1,i'))\ndy/dt=if(t<1)then(q)else(-y)\n"
    "%[1..2]\nz[j]'=x[j]\n%\ninit y=1\nx[1..2](0)=[j]\n@ total=5,xp=y,xlo=0,xhi=1,fold=z1\ndone\n",
    "t.csv": 'Title\n\nprey;K;note\n0,5;"1.200,5";a\n2;3e-2;b\n',
}
PIECES = [
    *"()[]{}=,;.'\"\\#%@!^*/+-<>&|_ \t\n\r\0²β٣",
    *(
        "1e999",
        "0",
        "-1",
        "..",
        "j",
        "t",
        "x",
        "f(",
        "not ",
        "sum",
        "if",
        "nan",
        '"""',
        "[[",
        "1/0",
    ),
]


def mutated(text, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, kind = chance.randrange(len(text) + 1), chance.random()
        if kind < 0.15:
            lines = text.split("\n")
            lines.insert(chance.randrange(len(lines)), chance.choice(lines))
            text = "\n".join(lines)
        else:
            new = chance.choice(PIECES) if kind < 0.8 else ""
            text = text[:at] + new + text[at + chance.choice([0, 0, 1, 3]) :]
    return text


@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_file_is_read_or_refused_with_its_place(name, tmp_path):
    chance, path, refused, tries = random.Random(0), tmp_path / name, 0, 400
    read = je.table if name.endswith(".csv") else je.load_model
    for _ in range(tries):
        path.write_bytes((text := mutated(SEEDS[name], chance)).encode())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{name}, line")
            try:
                read(path)
            except ValueError as error:
                refused += 1
                whole_file = "not a text file|needs the section|no differential equation, such"
                placed = rf"{name}(, line \d+:|.*({whole_file}))" if read is je.load_model else name
                assert re.search(placed, str(error)), text
    assert 0 < refused < tries


def compiled(texts, dialect):
    source = Source(dialect, (Definition("x", Name("x")),), {"a": 0.0})
    return Lowering(source).program([Definition("x", parse(t, dialect, 1)) for t in texts])


def expression(chance, operators, functions, depth=3):
    def operand():
        kind = chance.random() if depth else 1
        if kind < 0.35:
            inner = expression(chance, operators, functions, depth - 1)
            return f"{chance.choice(functions)}({inner})"
        return chance.choice(["x", "a", "0.5", "2.", "1.25"])

    text = chance.choice(["", "", "-"]) + operand()
    for _ in range(chance.randrange(4)):
        text += chance.choice(operators) + operand()
    return text


def test_random_expressions_agree_with_python():
    chance, compared = random.Random(1), 0
    names = {"x": 0.7, "a": 1.9, "sin": math.sin, "exp": math.exp, "tanh": math.tanh}
    for _ in range(600):
        operators = ["+", "-", "*", "/", "^", "*-", "^-", "--"]
        text = expression(chance, operators, ["", "", "sin", "exp", "tanh"])
        (value,) = compiled([text], MATHEMATICS).run(np, 0, np.array([0.7]), {"a": np.float64(1.9)})
        with contextlib.suppress(ArithmeticError, TypeError):
            expected = eval(text.replace("^", "**"), names)
            if isinstance(expected, float):
                assert value == pytest.approx(expected, rel=1e-6, abs=1e-9), text
                compared += 1
    assert compared > 400


@pytest.mark.parametrize("dialect", [MATHEMATICS, XPP], ids=["TOML", "XPP"])
def test_every_function_is_the_same_in_jax_as_when_it_is_folded(dialect):
    arguments = {1: "(x)", 2: "(x,a)", 3: "(x,a,1)"}
    calls = [
        n + arguments[ARITY[op]]
        for n, op in dialect.functions.items()
        if op not in ("if", *ON_ARRAYS)
    ]
    program = compiled(
        calls + [f"x{symbol}a" for symbol in dialect.operators if symbol != "@"], dialect
    )
    run = jax.jit(program)
    for x, a in [(0.3, 2.0), (-1.5, -0.4), (2.5, 2.5), (0.0, 0.0)]:
        expected = program.run(np, 0.0, np.array([x]), {"a": np.float64(a)})
        np.testing.assert_allclose(run(0.0, np.array([x]), {"a": a}), expected, rtol=1e-12)


@pytest.mark.system
def test_random_expressions_agree_with_xppaut(tmp_path):
    chance = random.Random(2)
    operators = ["+", "-", "*", "/", "^", "<", ">=", "==", "&", "|"]
    functions = ["", "", "atan", "abs", "heav", "sign"]
    compared = 0
    for _ in range(20):
        texts = [expression(chance, operators, functions, depth=2) for _ in range(100)]
        columns = "".join(f"aux q{i}={text}\n" for i, text in enumerate(texts))
        ode = f"par a=1.9\ninit x=0.7\nx'=0\n{columns}@ total=1,dt=1,bound=1e30\ndone\n"
        (tmp_path / "m.ode").write_text(ode)
        (tmp_path / "output.dat").unlink(missing_ok=True)
        subprocess.run(
            ["xppaut", "m.ode", "-silent"], cwd=tmp_path, capture_output=True, timeout=20
        )
        theirs = np.loadtxt(tmp_path / "output.dat", ndmin=2)[0, 2:]
        ours = compiled(texts, XPP).run(np, 0.0, np.array([0.7]), {"a": np.float64(1.9)})
        for text, value, expected in zip(texts, ours, theirs, strict=True):
            if np.isfinite(expected):
                assert value == pytest.approx(expected, rel=1e-6, abs=1e-9), text
                compared += 1
    assert compared > 1500
