import math
import random
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco._report.typeset import equations_mathml
from jaxeco.models._registry import CATALOGUE

SIGNS = {"−": "-", "⋅": "*", "×": "*", "\u2062": "*", "\u2061": "", "=": "=="}


def linear(element):
    """MathML in Python's notation, with brackets only where the layout itself groups."""
    parts = [linear(child) for child in element]
    match element.tag:
        case "mfrac":
            return f"(({parts[0]})/({parts[1]}))"
        case "msup":
            return f"{parts[0]}**({parts[1]})"
        case "msub":
            return "_".join(parts)
        case "msqrt":
            return f"sqrt({''.join(parts)})"
        case "mtr":
            return " ".join(parts) + ";"
    return "".join(parts) if parts else SIGNS.get(element.text, element.text)


def sides(model):
    return [linear(ElementTree.fromstring(m)).split("==", 1) for m in equations_mathml(model)]


def from_file(tmp_path, name, text):
    (tmp_path / name).write_text(text, "utf-8")
    return je.load_model(tmp_path / name)


def test_a_python_model_reads_as_it_was_written():
    @je.model(states=["x", "y_max"], params={"lambda1": 1.0, "K": 2.0})
    def model(t, y, p):
        x, z = y
        return p.lambda1 * x * (1 - x / p.K) - (x - z), -(z**3) + 2e-7 * jnp.sin(t)

    assert sides(model) == [
        ["((dx)/(dt))", "λ_1*x*(1-((x)/(K)))-(x-y_max)"],
        ["((dy_max)/(dt))", "2*10**(-7)*sin(t)-y_max**(3)"],
    ]


def test_a_file_keeps_its_own_definitions_and_its_own_precedence(tmp_path):
    model = from_file(tmp_path, "m.ode", "x'=f(x)+2^3^x\nf(u)=2*u>1\nunused=x")
    assert sides(model) == [["((dx)/(dt))", "f(x)+(2**(3))**(x)"], ["f(u)", "2*(u>1)"]]


def test_a_choice_is_shown_as_cases_and_a_guard_against_zero_over_zero_is_not():
    def rates(t, y, p):
        return jnp.where(y[0] > 1, y[0] / jnp.where(y[0] + t == 0, 1, y[0] + t), 0)

    assert sides(je.model(rates, states=["x"]))[0][1] == "{((x)/(x+t)) if\u00a0x>1;0 otherwise;"


def test_typeset_random_expressions_have_the_value_of_the_originals(tmp_path):
    chance = random.Random(0)

    def expression(depth):
        if not depth or chance.random() < 0.15:
            return chance.choice(["x", "k", "2", "0.5"])
        a, b = expression(depth - 1), expression(depth - 1)
        forms = ["({}+{})", "({}-{})", "({}*{})", "({}/(9+{}))", "(-{})", "({}^2)", "sin({})"]
        return chance.choice(forms).format(a, b)

    for _ in range(40):
        text = expression(4)
        filed = from_file(
            tmp_path, "m.toml", f'[states]\nx=[]\n[parameters]\nk=1.3\n[equations]\nx="{text}"'
        )
        rates = filed._equations.rates
        traced = je.model(lambda *a, f=rates: f(*a), states=["x"], params={"k": 1.3})
        for model in (filed, traced):
            names = {"x": 0.7, "k": 1.3, "sin": math.sin}
            expected = eval(text.replace("^", "**"), names)
            (_, rate), *definitions = sides(model)
            for name, value in definitions:
                names[name] = eval(value, names)
            assert eval(rate, names) == pytest.approx(expected, rel=1e-9, abs=1e-9), text


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_catalogue_model_is_typeset(name):
    model = CATALOGUE[name]()
    assert len(sides(model)) >= len(model.states)


def test_names_stay_text():
    model = je.model(lambda t, y, p: y * p["<b>&_<i>"], states=["<script>"], params={"<b>&_<i>": 1})
    assert sides(model) == [["((d<script>)/(dt))", "<script>*<b>&_<i>"]]


def test_a_part_that_is_used_again_and_again_is_named_once():
    def rates(t, y, p):
        for _ in range(40):
            y = jnp.sin(y) + jnp.cos(y)
        return y

    assert len("".join(equations_mathml(je.model(rates, states=["x"])))) < 50_000


def test_what_cannot_be_read_gives_none():
    names = [f"x{i}" for i in range(50)]
    large = je.model(lambda t, y, p: p.A @ y, states=names, params={"A": np.ones((50, 50))})
    opaque = je.model(lambda t, y, p: jnp.fft.fft(y).real, states=["x", "y"])
    assert equations_mathml(large) is None
    assert equations_mathml(opaque) is None
