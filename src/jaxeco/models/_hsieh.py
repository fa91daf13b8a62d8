"""Hsieh and Hsiao (2008): a disease that crosses from prey to predator."""

from typing import Any

from jaxeco._core import checks
from jaxeco.models._recipe import Recipe, catalogued

CITATION = (
    "Hsieh and Hsiao (2008), Predator-prey model with disease infection in both populations, "
    "Mathematical Medicine and Biology 25"
)

MEANINGS = {
    "S": "susceptible prey",
    "I": "infected prey",
    "P1": "susceptible predators",
    "P2": "infected predators",
    "r": "growth rate of the prey",
    "K": "carrying capacity of the prey",
    "lambda1": "transmission coefficient among prey",
    "lambda2": "transmission coefficient from prey to predators",
    "alpha1": "attack rate on susceptible prey",
    "alpha2": "attack rate on infected prey",
    "a1": "saturation of predation on susceptible prey",
    "a2": "saturation of predation on infected prey",
    "mu": "death rate of infected prey",
    "beta": "predator births from eating susceptible prey",
    "gamma1": "death rate of susceptible predators",
    "gamma2": "death rate of infected predators",
}

_COMMON = {
    "r": 2,
    "K": 490,
    "lambda1": 0.002,
    "lambda2": 0.1,
    "alpha1": 0.1,
    "alpha2": 0.5,
    "a1": 0.01,
    "a2": 0.5,
    "mu": 0.9,
    "beta": 0.015,
    "gamma1": 1,
    "gamma2": 0.5,
}

PRESETS = {
    "case1": {"K": 150},
    "case2": {"K": 150, "mu": 0.2},
    "case3": {"K": 400},
    "case4": {"K": 600, "lambda1": 0.0014},
    "case5": {"K": 490, "alpha2": 0.01},
    "case5_regime": {"K": 490, "alpha2": 0.01, "lambda1": 0.02},
    "case6": {"K": 490},
    "case7": {"K": 600},
    "case8": {"K": 490, "a2": 0.402, "mu": 0.4},
    "case9": {"K": 600, "a2": 0.402, "mu": 0.4},
}


def _rates(t: Any, y: Any, p: Any) -> Any:
    S, I, P1, P2 = y
    susceptible_met = S / (1 + p.a1 * S)
    infected_met = I / (1 + p.a2 * I)
    infections = p.lambda1 * I * S
    spillover = p.lambda2 * infected_met * P1
    return (
        p.r * S * (1 - (S + I) / p.K) - infections - p.alpha1 * susceptible_met * (P1 + P2),
        infections - p.alpha2 * infected_met * (P1 + P2) - p.mu * I,
        p.beta * susceptible_met * P1 - p.gamma1 * P1 - spillover,
        spillover - p.gamma2 * P2,
    )


@catalogued
def hsieh(preset: str = "case8") -> Recipe:
    """Predators and prey with a disease in both (Hsieh and Hsiao 2008).

    The presets "case1" to "case9" are the cases of the paper's table 2. It gives no numbers for
    the first three, so those are ours, chosen to meet the table. "case5" is as printed and behaves
    as case 6; "case5_regime" raises `lambda1` to 0.02 to give the regime that the paper describes.
    """
    checks.one_of("preset", preset, PRESETS)
    view = {"I": (1, 300, 512), "P1": (1, 60, 512), "S": 250, "P2": 1}
    return Recipe(
        _rates,
        name="hsieh",
        states={"S": (1, 500), "I": (1, 300), "P1": (1, 60), "P2": (0.01, 10)},
        params=_COMMON | PRESETS[preset],
        start={"S": 250, "I": 50, "P1": 20, "P2": 1},
        preset=preset,
        citation=CITATION,
        meanings=MEANINGS,
        view=view,
        horizon=200.0,
    )
