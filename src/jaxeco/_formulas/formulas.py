"""A model's equilibria, thresholds and conditions of stability, as formulas."""

import contextlib
import itertools
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxeco._core import InputError, checks
from jaxeco._core.jax_internals import is_traced
from jaxeco._core.members import bind
from jaxeco._core.model import Model, layout_with, require_model
from jaxeco._core.progress import listening
from jaxeco._equilibria.invasion.groups import require_no_tally, state_names
from jaxeco._equilibria.invasion.split import Split
from jaxeco._symbolic import graph
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.text import unguarded
from jaxeco._system.system import System
from jaxeco._system.traits import AUTONOMOUS, Trait
from jaxeco._thresholds.thresholds import reproduction_number

if TYPE_CHECKING:
    from jaxeco._formulas.result import Formulas

MOST_STATES, _MOST_PARAMETERS = 40, 400


def formulas(
    model: Model,
    infected: str | Sequence[str] = (),
    *,
    new_infections: str | Sequence[str] | None = None,
    time_limit: float = 15.0,
) -> "Formulas":
    """The equilibria, when each exists and is stable, and the thresholds, as SymPy's expressions.

    Each face is solved by elimination. A Jacobian is split into blocks, so that an absent species has
    a condition of its own, and Routh and Hurwitz's cover the rest. A parameter that is not negative is
    taken to be positive. Each formula is then compared with the numerical analyses at random sets of
    parameters, and is withheld if they differ.

    Args:
        model: A smooth model that does not depend on time.
        infected: The states that carry an infection, for the reproduction number.
        new_infections: Names of terms or flows, as in `reproduction_number`.
        time_limit: The seconds that each part of the algebra may take.

    Returns:
        `equations`, `jacobian`, `conserved`, `reproduction_number` and `equilibria`. Each of those has
        `state`, `equations`, `exists`, `stable`, `reproduction_number`, `invasion_rate`, `transcritical`
        and `hopf`. `unfinished` lists what is missing, and `complete` is True if nothing is. `check`
        tries a claim of your own, and `save` writes LaTeX.
    """
    if is_traced(require_model(model).params):
        raise InputError("formulas cannot run under jax.grad, jit or vmap.")
    seconds, infected = (
        checks.positive("time_limit", time_limit),
        state_names(model, "infected", infected),
    )
    if (
        len(model.states) > MOST_STATES
        or sum(v.size for v in model.params.values()) > _MOST_PARAMETERS
    ):
        raise InputError(
            f"formulas takes up to {MOST_STATES} states and {_MOST_PARAMETERS} parameters, and "
            f"{model.name} has more. Use jaxeco.equilibria."
        )
    if callable(new_infections) or (new_infections is not None and not infected):
        raise InputError(
            "For formulas, new_infections names terms or flows, and needs infected=[...]."
        )
    honoured = AUTONOMOUS & ~Trait.EVENTS & ~Trait.SWITCHED_IN_STATE
    system = System.of(bind(model, None, parameters_only=True), "formulas", honoured, "auto", "cpu")
    require_no_tally(system.space, infected)
    if infected:
        Split.of(model, tuple(map(model.states.index, infected)), new_infections).warn(model)
    from jaxeco._formulas.checking import Check
    from jaxeco._formulas.derivation import derive
    from jaxeco._formulas.result import Formulas
    from jaxeco._formulas.worker import Worker

    def attempt(ties: dict[str, str | None]) -> Check:
        check = Check.of(derive(system, ties, infected, new_infections, worker), system.space)
        check.run()
        return check

    with Worker(seconds) as worker:
        # Where a total or a tally or a test rests on special values, the general model is another one.
        ties = _ties(model, system.space.fragile | (system.space.zeros & _tested(model)))
        best = attempt(ties)
        zeros = _ties(model, system.space.fragile | system.space.zeros)
        if (best.is_own_special or best.derivation.unfinished) and zeros != ties:
            tries = best, attempt(zeros)
            best = min(tries, key=lambda own: (own.is_own_special, len(own.derivation.unfinished)))
    if infected:
        with (
            contextlib.suppress(InputError),
            warnings.catch_warnings(action="ignore"),
            listening(None),
        ):
            best.derivation.own_number = float(
                reproduction_number(model, infected, new_infections=new_infections)
            )
    return Formulas(best)


def _tested(model: Model) -> frozenset[str]:
    """The names that the rates compare, and that so may switch a term off."""
    nodes = graph.in_order(unguarded(analyse(model._equations).rates))
    tests = graph.in_order(node for node in nodes if node.is_truth)
    return frozenset(node.value for node in tests if node.op == "input")


def _ties(model: Model, special: frozenset[str]) -> dict[str, str | None]:
    """Those of these parameters that are 0 (None), or equal to an earlier one; and arrays' zeros."""
    values = {k: float(v) for k, v in model.params.items() if k in special and not v.ndim}
    pairs = itertools.combinations(values, 2)
    equal = {b: a for a, b in reversed(list(pairs)) if values[a] == values[b]}
    # The zeros of a matrix say who does not meet whom.
    layout = layout_with(model, model.params)
    for name in (name for name, value in model.params.items() if value.ndim):
        values |= dict(zip(layout.elements(name), model.params[name].ravel().tolist(), strict=True))
    return equal | {k: None for k, value in values.items() if not value}
