"""A predator with two life stages that avoids infected prey."""

from typing import Any

from jaxeco._core import checks
from jaxeco.models._recipe import Recipe, catalogued

CITATION = (
    "A paper on a stage-structured predator that avoids infected prey, known to us only from a "
    "copy with no title or authors; it extends a model of Georgescu and Hsieh"
)

MEANINGS = {
    "S": "susceptible prey",
    "I": "infected prey",
    "Y": "immature predators",
    "Z": "mature predators",
    "r": "growth rate of the prey",
    "c1": "competition felt by susceptible prey",
    "c2": "competition felt by infected prey",
    "beta": "transmission coefficient",
    "b": "search rate of mature predators",
    "m": "search rate times handling time",
    "mu": "death rate of infected prey",
    "q": "conversion of prey into immature predators",
    "D": "rate at which predators mature",
    "d1": "death rate of immature predators",
    "d2": "death rate of mature predators",
}

_NAMES = ("r", "c1", "c2", "beta", "b", "m", "mu", "q", "D", "d1", "d2")

PRESETS = {
    "example1": (8, 2, 0.5, 1, 9, 2, 1, 1, 3, 0.75, 3),
    "example2": (9, 1.18, 1, 3, 4, 1, 1, 1, 1, 1, 1),
    "example3": (9, 2.2, 0.6, 3, 4, 0, 1, 2, 2, 2, 2),
}


def _rates(t: Any, y: Any, p: Any) -> Any:
    S, I, Y, Z = y
    infections = p.beta * S * I
    eaten = p.b * S * Z / (1 + p.m * S)
    return (
        p.r * S - p.c1 * S * (S + I) - infections - eaten,
        infections - p.mu * I - p.c2 * I * (S + I),
        p.q * eaten - (p.D + p.d1) * Y,
        p.D * Y - p.d2 * Z,
    )


@catalogued
def stage_structured(preset: str = "example1") -> Recipe:
    """Immature and mature predators that eat only healthy prey.

    The presets are the paper's "example1" to "example3". Its unstable variants are "example2" with
    `c1` = 1.01 and "example3" with `c1` = 2.
    """
    checks.one_of("preset", preset, PRESETS)
    view = {"I": (0.02, 4, 256), "Z": (0.02, 5, 256), "S": 2, "Y": 1}
    return Recipe(
        _rates,
        name="stage_structured",
        states={"S": (0, 8), "I": (0, 4), "Y": (0, 5), "Z": (0, 5)},
        params=dict(zip(_NAMES, PRESETS[preset], strict=True)),
        start={"S": 2, "I": 1, "Y": 1, "Z": 1},
        preset=preset,
        citation=CITATION,
        meanings=MEANINGS,
        view=view,
        horizon=200.0,
    )
