import numpy as np
import pytest
import sympy
from textbook_models import MODELS, at, holds

import jaxeco as je

exhaustive = pytest.mark.exhaustive


def is_same(found, formula, text):
    return sympy.simplify(formula - sympy.sympify(text, found.symbols)) == 0


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("seir", "beta*sigma*(1 - v)/((sigma + mu)*(gamma + mu))"),
        pytest.param("sir", "beta*Lambda/(mu*(gamma + mu))", marks=exhaustive),
        pytest.param("sirs", "beta/gamma", marks=exhaustive),
        pytest.param("ross", "sqrt(m*a**2*b*c/(r*mu))", marks=exhaustive),
    ],
)
def test_the_reproduction_number(name, number):
    found = je.formulas(*MODELS[name])
    assert found.complete
    assert is_same(found, found.reproduction_number, number)


def test_the_paradox_of_enrichment():
    found = je.formulas(*MODELS["rosenzweig"])
    _, prey, both = found.equilibria
    assert is_same(found, both.state["x"], "m/(a*(e - m*h))")
    assert is_same(found, prey.invasion_rate["y"], "e*a*K/(1 + a*h*K) - m")
    rng = np.random.default_rng(0)
    for _ in range(30):
        v = dict(zip("rKahem", 3 ** rng.uniform(-1, 1, 6), strict=True))
        prey_needed = v["m"] / (v["a"] * (v["e"] - v["m"] * v["h"]))
        assert holds(both.exists, v) == (0 < prey_needed < v["K"])
        if 0 < prey_needed < v["K"]:
            assert holds(both.stable, v) == (v["K"] < 2 * prey_needed + 1 / (v["a"] * v["h"]))
    v = {"r": 2, "a": 1, "h": 1, "e": 1, "m": sympy.S.Half}
    assert [holds(both.hopf, v | {"K": K}) for K in (2, 3, 4)] == [False, True, False]
    assert [holds(prey.transcritical["y"], v | {"K": K}) for K in (1, 2)] == [True, False]


@exhaustive
def test_a_rate_with_an_exponential():
    found = je.formulas(*MODELS["blowflies"])
    assert at(found.equilibria[1].state["N"], {"P": 8, "N0": 100, "delta": 0.2}) == pytest.approx(
        100 * np.log(40)
    )


@exhaustive
def test_a_conserved_total():
    found = je.formulas(*MODELS["sirs"])
    assert is_same(found, found.conserved["N"], "S + I + R")
    assert is_same(found, found.equilibria[-1].state["S"], "gamma*N/beta")


@exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_each_is_complete(name):
    assert je.formulas(*MODELS[name]).unfinished == ()


@pytest.mark.parametrize(("constant", "expected"), [(3, []), (1, [(1, 3)])])
def test_a_leading_coefficient_that_vanishes(constant, expected):
    """At x = 1 the rates are y - 3 and y - 2 - constant."""
    from jaxeco._formulas.algebra import elimination, field

    x, y = sympy.symbols("x y", positive=True)
    rates = (x - 1) * y**2 + x**2 * y - 3, (x - 1) * y**2 + x**3 * y - 2 * x**2 - constant
    found = elimination.equilibria(field.VectorField((x, y), rates, ()), (x, y))
    assert [(k.closed[x], k.closed[y]) for k in found if not k.unknowns] == expected
