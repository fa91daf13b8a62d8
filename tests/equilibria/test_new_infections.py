"""The reproduction number follows from what the equations mean. Each value is the textbook's."""

import json
import math

import jax.numpy as jnp
import pytest

import jaxeco as je

PARAMS = {"b": 0.5, "g": 0.2, "p": 0.3, "N": 2.0, "c": 0.05, "R0": 3.0}


def model_of(rates, start):
    """From formulas, in which every name that is not a state is one of `PARAMS`."""

    def function(t, y, p):
        names = {**p, **dict(zip(rates, y, strict=True)), "exp": jnp.exp, "where": jnp.where}
        return [eval(text, names) + 0 * t for text in rates.values()]

    start = dict.fromkeys(rates, 0.0) | start
    return je.model(function, states=list(rates), params=PARAMS, start=start)


def number(rates, infected, start=None, **options):
    """With S at 1, if the equations do not settle it."""
    model = model_of(rates, {"S": 1.0} if start is None else start)
    return je.reproduction_number(model, infected.split(), **options)


@pytest.mark.parametrize(
    ("gain", "expected"),
    [
        ("0.5*S*I - 0.2*I", 2.5),
        ("-0.5*S*I + 2*(0.5*S*I) - 0.2*I", 2.5),
        ("-0.5*S*I + 2*0.5*S*I - 0.2*I", 2.5),
        ("0.7*S*I - 0.2*I*S - 0.5*I + 0.3*I", 2.5),
        ("I*(b*S - g) + c*I - I*c + c*(S + 1)*I - c*S*I - c*I", 2.5),
        ("(b*S + c)*I - (g + c)*I", 2.5),
        ("c*(b*S*I - g*I)/c", 2.5),
        ("b*S*I/(S + I) - g*I", 2.5),
        ("(b*S*I - g*I*(I + S))/(S + I)", 2.5),
        ("I*(0.3*S - 0.2*I)/(S + I)", 2.5),
        ("S*(1 - exp(-b*I)) - g*I", 2.5),
        ("b*(1 - p)*S*I - g*I", 1.75),
        ("b*S*I - p*b*S*I - g*I", 1.75),
        ("0.5*S*I - 0.5*p*S*I - 0.2*I", 1.75),
        ("b*S*I - g*I + p*g*I - c*I", 0.5 / 0.19),
        ("b*S*I - (g + c*(S + I))*I", 2.0),
        ("R0*g*S*I - g*I - c*I", 2.4),
        ("b*S*I + c*I - g*I", 2.75),
        ("where(S > 0, b*S*I/S - g*I, 0)", 2.5),
    ],
)
def test_one_infected_state(gain, expected):
    assert number({"S": "1 - S - 0.5*S*I", "I": gain}, "I") == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("rates", "infected", "expected"),
    [
        # Catalysts, as reactions give them.
        (
            {
                "S": "-0.5*S*W + 0.2*I",
                "I": "0.5*S*W - 0.4*V*I + 0.4*V*I - 0.2*I",
                "V": "1 - V - 0.4*V*I",
                "W": "-0.5*S*W + 0.5*S*W + 0.4*V*I - 0.1*W",
            },
            "I W",
            math.sqrt(10),
        ),
        # Without the susceptibles.
        ({"I": "b*N*I - b*I**2 - g*I"}, "I", 5),
        ({"I": "R0*g*(1 - I)*I - g*I - c*I"}, "I", 2.4),
        ({"S": "1 - S", "I": "b*N*I - b*S*I - b*I*I - g*I"}, "I", 2.5),
        ({"E": "b*I - b*E*I - b*I*I - c*E", "I": "c*E - g*I"}, "E I", 2.5),
        ({"E": "0.5*(1 - E - I)*I - 0.3*E", "I": "0.3*E - 0.2*I"}, "E I", 2.5),
        ({"I": "b*(1 - I)*W - g*I", "W": "c*I - c*W*I - p*W"}, "I W", math.sqrt(2.5 / 6)),
        # A relapse, a share, and a treatment that saturates are no new cases.
        (
            {"S": "1 - S - b*S*I", "E": "b*S*I + c*I - g*E", "I": "g*E - c*I - p*I"},
            "E I",
            0.5 / 0.3,
        ),
        (
            {"S": "1 - S", "E": "b*S*(I + A) - c*E", "I": "p*c*E - g*I", "A": "c*E - p*c*E - g*A"},
            "E I A",
            2.5,
        ),
        (
            {"S": "1 - S", "I": "b*S*(I + T) - g*I - c*I/(1 + I)", "T": "c*I/(1 + I) - g*T"},
            "I T",
            2.5,
        ),
        # The hosts lose both terms, so the second lowers transmission and is no death.
        ({"S": "1 - S - b*S*I + c*S*I", "I": "b*S*I - c*S*I - g*I"}, "I", 2.25),
        # Shedding that the hosts only slow is still shedding.
        (
            {"S": "1 - S - b*S*W", "I": "b*S*W - g*I", "W": "c*I/(1 + S) - p*W"},
            "I W",
            2.5 * 0.025 / 0.3,
        ),
        # Offspring.
        ({"J": "N*A - b*J - c*J - J*J", "A": "b*J - g*A"}, "J A", 2 * 0.5 / 0.55 / 0.2),
        ({"J": "2*A - 0.55*J - J*J", "A": "0.5*J - 0.2*A"}, "J A", 2 * 0.5 / 0.55 / 0.2),
    ],
)
def test_textbook_models(rates, infected, expected):
    start = {"S": 1.0} if "S" in rates else {}
    assert number(rates, infected, start) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("rates", "infected", "expected", "doubt"),
    [
        ({"I": "0.5*(1 - I)*I - 0.2*I"}, "I", 2.5, r"0.5\*I is kept apart"),
        ({"S": "1 - S - 0.5*S*I", "I": "0.5*S*I - 0.1*S*I - 0.1*I"}, "I", 2.5, "kept apart"),
        (
            {"S": "1 - S", "I": "b*S*(I + T) - g*I - c*S*I", "T": "c*S*I - g*T"},
            "I T",
            2.5,
            r"c\*S\*I is taken to move",
        ),
        ({"S": "1 - S", "I": "-g*S*I"}, "I", 0, "No term"),
    ],
)
def test_a_real_doubt_is_told(rates, infected, expected, doubt):
    with pytest.warns(UserWarning, match=f"{doubt}.*new_infections="):
        assert number(rates, infected, {}) == pytest.approx(expected, rel=1e-12)


CHOLERA = {"S": "1 - S - b*S*W", "I": "b*S*W - g*I", "W": "c*I - p*W"}


def test_terms_can_be_named_as_the_result_shows_them():
    model, usual = model_of(CHOLERA, {"S": 1}), 0.5 * 0.05 / (0.2 * 0.3)
    shown = je.reproduction_number(model, ["I", "W"], ensemble={})
    assert json.loads(shown.attrs["new_infections"]) == {"I": "b*S*W"}
    assert shown == pytest.approx(usual)
    assert number(CHOLERA, "I W", new_infections="b") == pytest.approx(usual)
    both = je.equilibria(model, infected=["I", "W"], new_infections=["b*S*W", "c*I"])
    assert both["reproduction_number"].max() == pytest.approx(math.sqrt(usual))
    assert json.loads(both.attrs["new_infections"]) == {"I": "b*S*W", "W": "c*I"}


def test_a_sum_with_a_share_can_be_pasted_back():
    rates = {"S": "1 - S", "I": "b*(1 - p)*S*I + c*I - g*I"}
    shown = je.reproduction_number(model_of(rates, {}), "I", ensemble={}).attrs["new_infections"]
    assert number(rates, "I", new_infections=json.loads(shown)["I"]) == pytest.approx(2)
    assert number(rates, "I", new_infections="b") == pytest.approx(0.35 / 0.15)


def test_flows_can_be_named():
    flows = [
        je.Flow(lambda t, y, p: 0.5 * (1 - y[0]) * y[0], {"I": 1}, name="infection"),
        je.Flow(lambda t, y, p: 0.2 * y[0], {"I": -1}, name="recovery"),
    ]
    model = je.model(lambda t, y, p: 0.3 * y - 0.5 * y**2, states=["I"], flows=flows)
    assert je.reproduction_number(model, "I", new_infections="infection") == pytest.approx(2.5)
    with pytest.raises(je.InputError, match="no gain of an infected state"):
        je.reproduction_number(model, "I", new_infections="recovery")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("beta*S", "'beta' is no parameter"),
        ("g", "no gain"),
        ([], "must be a function"),
        (3, "not 3"),
    ],
)
def test_a_wrong_name_is_refused(given, message):
    with pytest.raises(je.InputError, match=message):
        number(CHOLERA, "I W", new_infections=given)


@pytest.mark.system
@pytest.mark.parametrize(
    "season", ["b + 2*c*cos", "b - 2*c*cos", "b*(1 + p*cos) - c*b*(1 + p*cos) + c*b"]
)
def test_a_season_is_part_of_its_process(season):
    def rates(t, y, p):
        beta = eval(season, {**p, "cos": jnp.cos(2 * jnp.pi * t)})
        return 1 - y[0], beta * y[0] * y[1] - p.g * y[1]

    model = je.model(rates, states=["S", "I"], params=PARAMS, period=1)
    assert je.reproduction_number(model, "I") == pytest.approx(2.5, rel=1e-8)


def test_a_term_too_long_to_show_is_known_by_its_names():
    contacts = " + ".join(f"b*exp(-{k}*p)*c" for k in range(1, 15))
    model = model_of({"S": "1 - S", "I": f"({contacts})*S*I - g*I"}, {"S": 1.0})
    shown = json.loads(je.reproduction_number(model, "I", ensemble={}).attrs["new_infections"])
    assert sorted(shown["I"].removeprefix("I*f(").removesuffix(")").split(", ")) == list("Sbcp")


def test_terms_that_cancel_do_not_hide_that_a_species_is_absent():
    model = model_of({"S": "1 - S", "I": "c*S + 3*c*S - g*I - S*4*c"}, {"S": 1.0, "I": 1.0})
    assert je.basins(model, 8)["I_max"].item() == 0
    assert je.simulate(model, {}, 1000)["I"] == pytest.approx(math.exp(-200), rel=1e-4, abs=0)
