"""Checks of the solver settings that several verbs share."""

from typing import Any

from jaxeco._core import InputError, checks
from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._engines.contract import Engine
from jaxeco._engines.steppers import taylor
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.triggers import triggers

_TIGHTEST = {"float64": 1e-14, "float32": 1e-6}


def relative_tolerance(rtol: Any, precision: str, default: float) -> float:
    if rtol is None:
        return default if precision == "float64" else max(default, 1e-5)
    rtol = checks.positive("rtol", rtol)
    if not _TIGHTEST[precision] <= rtol < 1:
        raise InputError(
            f"rtol must be from {_TIGHTEST[precision]:g} to below 1 in {precision}, not {rtol:g}."
        )
    return rtol


def absolute_tolerance(atol: Any) -> float:
    # Not quite zero, which would divide zero by zero for a state that stays there.
    return 1e-100 if checks.number("atol", atol) == 0 else checks.positive("atol", atol)


def longest_step(equations: Equations, span: Any, xp: Any) -> Any:
    """Forcing that is flat for a while would otherwise be stepped over."""
    is_forced = analyse(equations).uses_time is not False or triggers(equations).curves_in_time
    return xp.where(is_forced & (span > 0), span / 100, xp.inf)


def method(solver: Any) -> tuple[Any, str | None]:
    """The method that `solver` names, and why the fused engine cannot run it if it cannot."""
    if isinstance(solver, str):
        names = ("auto", "tsit5", "dopri8", "taylor", "implicit", "rodas4", "kvaerno5")
        name = checks.one_of("solver", solver.lower(), names)
        if name != "kvaerno5":
            return "implicit" if name == "rodas4" else name, None
    import diffrax

    solver = diffrax.Kvaerno5() if isinstance(solver, str) else solver
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f'solver must be a name such as "tsit5", or an adaptive diffrax solver such as '
            f"diffrax.Kvaerno5(), not {solver!r}."
        )
    name = type(solver).__name__
    if type(solver) in (diffrax.Tsit5, diffrax.Dopri8):
        return name.lower(), None
    return solver, f"{name} is a diffrax solver"


def require_series(model: Model, engine: Engine) -> None:
    """Refuse the Taylor method where it cannot run, or would step over a kink unawares."""
    if engine.attrs["engine"] != "fused":
        raise InputError('solver="taylor" needs the fused engine. Use "dopri8" with diffrax.')
    structure = analyse(model._equations)
    if found := taylor.obstacle(structure.rates, [structure.t, *structure.x]):
        raise InputError(
            f'solver="taylor" needs smooth rates, and {model.name} uses {found}. Use "dopri8".'
        )
