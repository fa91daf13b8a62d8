"""Greenhalgh, Khan and Pettigrew: pelicans and infected tilapia in the Salton Sea."""

from typing import Any

from jaxeco._core import checks
from jaxeco.models._ratio import ratio
from jaxeco.models._recipe import Recipe, catalogued

CITATION = (
    "Greenhalgh, Khan and Pettigrew, An eco-epidemiological predator-prey model where predators "
    "distinguish between susceptible and infected prey"
)

MEANINGS = {
    "S": "susceptible prey (tilapia)",
    "I": "infected prey",
    "Y": "predators (pelicans)",
    "r": "growth rate of the prey, per day",
    "k": "carrying capacity of the prey",
    "lam": "transmission coefficient",
    "gamma": "death rate of infected prey",
    "c": "search rate for infected prey",
    "delta": "growth rate of the predators",
    "p": "search rate for susceptible prey",
    "m": "half-saturation ratio of prey to predators",
    "h": "prey needed to support one predator",
}

_COMMON = {
    "r": 3,
    "k": 45,
    "lam": 0.006,
    "gamma": 0.24,
    "c": 0.05,
    "delta": 0.09,
    "p": 0,
    "m": 5,
    "h": 0.04,
}

# Each has its changes to the parameters, its start, the top of each state's range, and its horizon.
PRESETS = {
    "base": ({"m": 1, "h": 0.2}, (60, 40, 300), (100, 60, 500), 500),
    "fig2": ({"k": 75}, (50, 15, 1400), (100, 60, 3000), 200),
    "fig4": ({"k": 2e6}, (17.28, 463.13, 13433.79), (200, 1000, 30000), 200),
    "fig6": ({"k": 2e6, "delta": 100}, (17.28, 463.13, 13433.79), (200, 1000, 30000), 200),
    "fig8": ({"c": 0.150006, "h": 50}, (44, 1, 0.9), (60, 6, 2), 5000),
}


def _rates(t: Any, y: Any, p: Any) -> Any:
    S, I, Y = y
    infections = p.lam * S * I
    return (
        p.r * S * (1 - (S + I) / p.k) - infections - p.p * S * ratio(Y, p.m * Y + S),
        infections - p.c * I * ratio(Y, p.m * Y + I) - p.gamma * I,
        p.delta * Y * (1 - p.h * ratio(Y, I + S)),
    )


@catalogued
def greenhalgh(preset: str = "base") -> Recipe:
    """Ratio-dependent predators that tell infected prey from healthy (Greenhalgh et al.).

    The presets are "base" and the paper's "fig2", "fig4", "fig6" and "fig8", each with the paper's
    start but the last. Rates are per day, and 0/0 is read as 0.
    """
    changes, start, tops, horizon = PRESETS[checks.one_of("preset", preset, PRESETS)]
    names = ("S", "I", "Y")
    view = {"S": (tops[0] / 200, tops[0], 256), "I": (tops[1] / 200, tops[1], 256), "Y": start[2]}
    return Recipe(
        _rates,
        name="greenhalgh",
        states={name: (0, top) for name, top in zip(names, tops, strict=True)},
        params=_COMMON | changes,
        start=dict(zip(names, start, strict=True)),
        preset=preset,
        citation=CITATION,
        meanings=MEANINGS,
        view=view,
        horizon=float(horizon),
    )
