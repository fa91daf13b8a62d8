"""The attractors that an ensemble of starts leads to, and which start leads to which."""

from collections.abc import Mapping
from typing import Any

from jaxeco._attractors.basin_map import BasinMap
from jaxeco._attractors.find.plan import DEFAULT_MAX_STEPS
from jaxeco._attractors.label import refinement
from jaxeco._attractors.label.ensembles import plan_for
from jaxeco._core import InputError
from jaxeco._core.ensemble import Ensemble
from jaxeco._core.model import Model, require_model
from jaxeco._core.noise import require_none_of
from jaxeco._system.analysis import Analysis, public


@public
def basins(
    model: Model,
    starts: Ensemble | Mapping[str, Any] | int | None = None,
    *,
    refine: bool = False,
    rtol: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    stretch: float | None = None,
    engine: str = "auto",
    device: str = "auto",
    precision: str = "float64",
    noise: str | None = None,
    t: float | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    size: float | None = None,
    step: float | None = None,
    extinct_below: Mapping[str, float] | None = None,
) -> Analysis:
    """Find the attractors that the starts lead to, and label each start with its own.

    An attractor is verified before it labels anything: an equilibrium by Newton's method and its
    eigenvalues, a cycle by shooting and its Floquet multipliers, chaos and tori by many long runs
    and their Lyapunov exponents; and no absent species may be able to invade it. A run stops once it
    is in a neighbourhood shown to contract. Any other start has the label -1 and a `reason`.

    Runs keep their conserved totals, and default starts have the model's. Where the end depends on
    the start, as an epidemic's final size does, the attractor is the whole family of ends.

    An attractor that no start reaches is not found. Chaos that lasts far longer than its
    `tested_time` and then ends cannot be told from an attractor.

    Args:
        model: The model. If it depends on time, it needs a `period`.
        starts: By default the model's view, or else 4,096 starts spread over its ranges; stable
            equilibria that none of these reaches are then listed too, with a share of 0. A number
            asks for that many such starts.
        refine: On a grid, run only the cells near a boundary and infer the others, which `computed`
            marks. A basin narrower than a 32nd of the grid may then be missed.
        rtol: The relative error allowed in a step: by default 1e-6, and a tenth of it in long runs.
        max_steps: Each start's budget of steps.
        stretch: The evidence for chaos: the natural logarithm of the growth that perturbations must
            show in all, while no run leaves. By default 30,720. `tested_time` is in proportion.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
        precision: "float32" runs the starts in it. Attractors are always verified in float64.
        noise: "demographic" or "environmental", for the probability of each outcome.
        t: With noise, the time at which a run's basin is asked; by default the model's horizon.
        replicates: The runs from each start; by default 100.
        seed: As in `simulate`.
        size: As in `simulate`.
        step: As in `simulate`.
        extinct_below: With noise, the level at which each of these states is set to zero.

    Returns:
        `label` and `reason` over the ensemble. Over `attractor`: `kind`, `description`, each state's
        mean with `<state>_min` and `<state>_max`, `period`, `lyapunov`, `eigenvalues`, `multipliers`,
        `invasion_rate`, `n_peaks`, points along its `orbit`, and `share` with its 95% Wilson interval.
        A family has `continuum` above 0, and a tally has `<tally>_rate`. With a family, or a tally
        that stops, each start also has `<state>_end`.

        With noise, `probability` over the starts and `attractor` takes the place of `label`, with
        `probability_low` and `probability_high`. Outcomes of the kind "extinction" follow the
        attractors. `unresolved` is the rest, and `extinct` the chance that each state is zero.
    """
    options: dict[str, Any] = {"rtol": rtol, "max_steps": max_steps, "stretch": stretch}
    options |= {"engine": engine, "device": device, "precision": precision}
    noisy = {"t": t, "replicates": replicates, "seed": seed, "size": size, "step": step}
    if noise is not None:
        from jaxeco._attractors import chances

        if refine:
            raise InputError("refine does not apply with noise, where no two starts are alike.")
        return chances.prepare(require_model(model), starts, noise, extinct_below, options, **noisy)
    require_none_of(noisy | {"extinct_below": extinct_below})
    plan = plan_for(model, starts, **options).on_the_starts_face()
    if refine:
        refinement.require_grid(plan.members, "starts")
    return BasinMap(plan.members, plan, refine)
