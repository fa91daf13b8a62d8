"""Braza (2005): the Holling-Tanner model with a disease in the prey, in the paper's four forms."""

from typing import Any

from jaxeco._core import checks
from jaxeco.models._ratio import ratio
from jaxeco.models._recipe import Recipe, catalogued

CITATION = (
    "Braza (2005), Predator-prey dynamics with disease in the prey, "
    "Mathematical Biosciences and Engineering 2"
)

MEANINGS = {
    "s": "susceptible prey",
    "i": "infected prey",
    "y": "predators",
    "beta": "transmission rate",
    "c": "death rate of infected prey",
    "r": "growth rate of the predators, relative to the prey's",
    "q_i": "greatest rate at which a predator eats infected prey",
    "q_s": "greatest rate at which a predator eats susceptible prey",
    "eps": "ease of catching susceptible prey, relative to infected prey",
    "b": "half-saturation density of susceptible prey",
    "j": "food value of susceptible prey, relative to eps times that of infected prey",
}

DIMENSIONAL_MEANINGS = {
    "S": "susceptible prey",
    "I": "infected prey",
    "Y": "predators",
    "r1": "growth rate of the prey",
    "r2": "growth rate of the predators",
    "K": "carrying capacity of the prey",
    "beta": "transmission coefficient",
    "c": "death rate of infected prey",
    "a_S": "rate of successful search for susceptible prey",
    "a_I": "rate of successful search for infected prey",
    "T_S": "handling time of susceptible prey",
    "T_I": "handling time of infected prey",
    "J_S": "susceptible prey needed to support one predator",
    "J_I": "infected prey needed to support one predator",
}

HOLLING_TANNER_MEANINGS = {
    "x": "prey",
    "y": "predators",
    "r1": "growth rate of the prey",
    "r2": "growth rate of the predators",
    "K": "carrying capacity of the prey",
    "a": "rate of successful search",
    "T_h": "handling time",
    "J": "prey needed to support one predator",
}

PRESETS = {
    "fig3": {"c": 0.2, "r": 0.45},
    "fig4": {"c": 0.2, "r": 0.3},
    "fig5": {"c": 0.2, "r": 0.2},
    "fig6": {"c": 0.2, "r": 0.12},
    "fig7": {"c": 0.17, "r": 0.15},
    "fig8": {"c": 0.168, "r": 0.15},
    "fig9a": {"c": 0.1, "r": 0.15},
    "fig9b": {"c": 0.05, "r": 0.15},
    "fig9c": {"c": 0.025, "r": 0.15},
}

HOLLING_TANNER_PRESETS = {"default": {"r2": 0.5}, "cycle": {"r2": 0.1}}


def _rates(t: Any, state: Any, p: Any) -> Any:
    s, i, y = state
    hunting = ratio(y, i + p.eps * s + p.eps * p.b)
    return (
        s * (1 - s - i) - p.beta * s * i - p.eps * p.q_s * s * hunting,
        -p.c * i + p.beta * s * i - p.q_i * i * hunting,
        p.r * y * (1 - ratio(y, i + p.eps * p.j * s)),
    )


def _reduced_rates(t: Any, state: Any, p: Any) -> Any:
    s, i, y = state
    return (
        s * (1 - s - i) - p.beta * s * i,
        -p.c * i + p.beta * s * i - p.q_i * y,
        p.r * y * (1 - ratio(y, i)),
    )


def _dimensional_rates(t: Any, y: Any, p: Any) -> Any:
    S, I, Y = y
    searching = Y / (1 + p.a_I * p.T_I * I + p.a_S * p.T_S * S)
    return (
        p.r1 * S * (1 - (S + I) / p.K) - p.beta * S * I - p.a_S * S * searching,
        -p.c * I + p.beta * S * I - p.a_I * I * searching,
        p.r2 * Y * (1 - ratio(Y, S / p.J_S + I / p.J_I)),
    )


def _holling_tanner_rates(t: Any, state: Any, p: Any) -> Any:
    x, y = state
    return (
        p.r1 * x * (1 - x / p.K) - p.a * x * y / (1 + p.a * p.T_h * x),
        p.r2 * y * (1 - ratio(y, x / p.J)),
    )


def _parameters(preset: str) -> dict[str, float]:
    figure = PRESETS[checks.one_of("preset", preset, PRESETS)]
    return {"beta": 1.0, **figure, "q_i": 0.4, "q_s": 0.1, "eps": 0.002, "b": 1, "j": 1}


def _scaled(rates: Any, name: str, preset: str, params: dict[str, float]) -> Recipe:
    return Recipe(
        rates,
        name=name,
        states={"s": (0, 1), "i": (0, 0.6), "y": (0, 0.6)},
        params=params,
        start={"s": 0.5, "i": 0.25, "y": 0.2},
        preset=preset,
        citation=CITATION,
        meanings={key: MEANINGS[key] for key in (*"siy", *params)},
        view={"s": (0.005, 1, 256), "i": (0.003, 0.6, 256), "y": 0.2},
        horizon=500.0,
    )


@catalogued
def braza(preset: str = "fig3") -> Recipe:
    """Holling-Tanner predators whose prey are easier to catch when infected (Braza 2005).

    This is the paper's equation (4). The presets are its figures, "fig3" to "fig8" and "fig9a" to
    "fig9c". The figures vary `beta`; the presets hold it at 1. 0/0 is read as 0.
    """
    return _scaled(_rates, "braza", preset, _parameters(preset))


@catalogued
def braza_reduced(preset: str = "fig3") -> Recipe:
    """Braza's model with eps = 0: predators eat infected prey only.

    This is the paper's equations (5) to (7), with the presets of `braza`.
    """
    params = {k: v for k, v in _parameters(preset).items() if k in ("beta", "c", "r", "q_i")}
    return _scaled(_reduced_rates, "braza_reduced", preset, params)


@catalogued
def braza_dimensional(preset: str = "fig3") -> Recipe:
    """Braza's model before it is scaled.

    This is the paper's equation (2). It gives no dimensional values, so `r1` = 2, `K` = 1000 and
    `J_I` = 5 are ours, and the rest follow so that each preset scales to the same one of `braza`.
    """
    scaled = _parameters(preset)
    r1, K, J_I = 2.0, 1000.0, 5.0
    T_S, T_I = 1 / (r1 * J_I * scaled["q_s"]), 1 / (r1 * J_I * scaled["q_i"])
    a_S = 1 / (scaled["b"] * T_S * K)
    return Recipe(
        _dimensional_rates,
        name="braza_dimensional",
        states={"S": (0, 1000), "I": (0, 600), "Y": (0, 120)},
        params={
            "r1": r1,
            "r2": scaled["r"] * r1,
            "K": K,
            "beta": scaled["beta"] * r1 / K,
            "c": scaled["c"] * r1,
            "a_S": a_S,
            "a_I": a_S * T_S / (scaled["eps"] * T_I),
            "T_S": T_S,
            "T_I": T_I,
            "J_S": J_I / (scaled["eps"] * scaled["j"]),
            "J_I": J_I,
        },
        start={"S": 500, "I": 250, "Y": 40},
        preset=preset,
        citation=CITATION,
        meanings=DIMENSIONAL_MEANINGS,
        view={"S": (5, 1000, 256), "I": (3, 600, 256), "Y": 40},
        horizon=250.0,
    )


@catalogued
def holling_tanner(preset: str = "default") -> Recipe:
    """The plain Holling-Tanner model, with no disease.

    This is equation (1) of Braza (2005), who gives no values for it, so the presets are ours:
    "default" has a stable equilibrium and "cycle" a stable cycle.
    """
    checks.one_of("preset", preset, HOLLING_TANNER_PRESETS)
    return Recipe(
        _holling_tanner_rates,
        name="holling_tanner",
        states={"x": (0, 12), "y": (0, 6)},
        params={"r1": 1, **HOLLING_TANNER_PRESETS[preset], "K": 10, "a": 1, "T_h": 1, "J": 1},
        start={"x": 5, "y": 2},
        preset=preset,
        citation=CITATION,
        meanings=HOLLING_TANNER_MEANINGS,
        view={"x": (0.05, 12, 256), "y": (0.05, 6, 256)},
        horizon=200.0,
    )
