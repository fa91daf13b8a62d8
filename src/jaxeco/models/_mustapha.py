"""Mustapha and Grinfeld: predators that are hungry or satisfied."""

from typing import Any

from jaxeco._core import checks
from jaxeco.models._recipe import Recipe, catalogued

CITATION = (
    "Mustapha and Grinfeld, Epidermiological Approach to Predator-Prey Interaction "
    "(title as printed)"
)

MEANINGS = {
    "n": "prey",
    "h": "hungry predators",
    "s": "satisfied predators",
    "a": "rate at which satisfied predators give rise to hungry ones",
    "b": "death rate of hungry predators",
    "c": "efficiency of predation",
    "d": "rate of loss of satisfied predators",
}

SEASONAL_MEANINGS = {"amplitude": "seasonal swing of a, as a share of it", "T": "length of a year"}

PRESETS = {
    "default": {"a": 1, "b": 1.8, "c": 4, "d": 0.5},
    "fig3": {"a": 1, "b": 1.8, "c": 6, "d": 0.5},
}


def _flows(y: Any, a: Any, p: Any) -> Any:
    n, h, s = y
    fed = p.c * n * h
    return n * (1 - n) - n * h, a * s - p.b * h - fed, fed - p.d * s


def _rates(t: Any, y: Any, p: Any) -> Any:
    return _flows(y, p.a, p)


def _seasonal_rates(t: Any, y: Any, p: Any) -> Any:
    import jax.numpy as jnp

    return _flows(y, p.a * (1 + p.amplitude * jnp.sin(2 * jnp.pi * t / p.T)), p)


def _year(p: Any) -> Any:
    return p.T


def _build(
    rates: Any, preset: str, meanings: dict[str, str], more: dict[str, float], **given: Any
) -> Recipe:
    checks.one_of("preset", preset, PRESETS)
    view = {"n": (0.005, 1.2, 256), "h": (0.01, 2, 256), "s": 1}
    return Recipe(
        rates,
        states={"n": (0, 1.2), "h": (0, 2), "s": (0, 5)},
        params=PRESETS[preset] | more,
        start={"n": 0.5, "h": 0.5, "s": 1},
        **given,
        preset=preset,
        citation=CITATION,
        meanings=meanings,
        view=view,
        horizon=200.0,
    )


@catalogued
def mustapha(preset: str = "default") -> Recipe:
    """Prey, and predators that breed only when fed (Mustapha and Grinfeld).

    "default" is the paper's figure 2, with a stable equilibrium, and "fig3" has a stable cycle.
    """
    return _build(_rates, preset, MEANINGS, {}, name="mustapha")


@catalogued
def mustapha_seasonal(preset: str = "default") -> Recipe:
    """Mustapha and Grinfeld's model with the seasonal forcing that they suggest.

    `a` becomes `a * (1 + amplitude * sin(2 pi t / T))`. The paper names the parameter only: the
    sine, `amplitude` = 0.2 and `T` = 20 are ours. The presets are those of `mustapha`.
    """
    return _build(
        _seasonal_rates,
        preset,
        MEANINGS | SEASONAL_MEANINGS,
        {"amplitude": 0.2, "T": 20},
        name="mustapha_seasonal",
        period=_year,
    )
