import functools

import numpy as np
import pytest
import reference
from textbook_models import at, holds

import jaxeco as je

INFECTED = {
    "hsieh": ("I", "P2"),
    "braza": ("i",),
    "mustapha": ("h", "s"),
    "greenhalgh": ("I",),
    "stage_structured": ("I",),
}
PAPERS = [pytest.param(k, marks=[pytest.mark.exhaustive] * (k != "mustapha")) for k in INFECTED]


@functools.cache
def derived(name):
    return je.formulas(getattr(je.models, name)(), INFECTED[name])


def at_the_point(found, values, state):
    """The formulas that give this state. One that has no closed form is to solve its equation."""
    values = values | dict(zip(found.equations, state, strict=True))
    present = tuple(k for k in found.equations if values[k])
    for own in (k for k in found.equilibria if k.present == present):
        sums = ([at(k, values) for k in e.lhs.as_ordered_terms()] for e in own.equations)
        if (
            holds(own.exists, values)
            and all(abs(sum(k)) <= 1e-8 * np.abs(k).sum() for k in sums)
            and np.allclose([at(own.state[k], values) for k in found.equations], state, 1e-7, 0)
        ):
            return own, values
    raise AssertionError(f"No formula gives {state}.")


@pytest.mark.parametrize("name", PAPERS)
def test_each_equilibrium_of_the_reference(name):
    found = derived(name)
    assert found.complete
    for preset in reference.paper(name)["presets"].values():
        # A parameter of 0 may be a divisor in a formula for positive ones.
        params = {k: v or 1e-13 for k, v in preset["params"].items()}
        for point in (k for k in preset["equilibria"] if not k.get("singular")):
            own, values = at_the_point(found, params, point["state"])
            assert holds(own.stable, values) == point["stable"]


@pytest.mark.parametrize("name", PAPERS)
def test_each_threshold_of_the_reference(name):
    found, rng = derived(name), np.random.default_rng(0)
    own_values = getattr(je.models, name)().params
    for threshold in reference.paper(name)["thresholds"]:
        draws = (
            {k: (v or 0.5) * 2 ** rng.uniform(-1, 1) for k, v in own_values.items()}
            for _ in range(999)
        )
        points = ((k, [reference.evaluate(x, k) for x in threshold["at"]]) for k in draws)
        own, values = at_the_point(found, *next(k for k in points if min(k[1]) >= 0))
        rate = reference.evaluate(threshold["invasion_rate"], values)
        assert at(own.invasion_rate[threshold["invaders"][0]], values) == pytest.approx(rate)
        if "reproduction_number" in threshold and tuple(threshold["invaders"]) == INFECTED[name]:
            number = reference.evaluate(threshold["reproduction_number"], values)
            assert at(own.reproduction_number, values) == pytest.approx(number)


@pytest.mark.exhaustive
def test_the_equilibrium_that_the_stage_structured_paper_lacks():
    assert ("S", "Y", "Z") in [own.present for own in derived("stage_structured").equilibria]


@pytest.mark.exhaustive
def test_greenhalghs_two_stabilities_are_refuted():
    found = je.formulas(je.models.greenhalgh("fig8"), "I")
    wrong = found.check("stable if c < 0.15", at=["S", "Y"], vary={"c": (0.1, 0.2)})
    assert wrong.holds is False
    assert wrong.counterexample["c"] < 0.15
    assert found.check("stable iff c > 0.15", at=["S", "Y"], vary={"c": (0.1, 0.2)})
    assert found.check("stable", at=["S", "I", "Y"], vary={"c": (0.15, 0.1500139)}).holds is False
