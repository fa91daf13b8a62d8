"""The explicit method that should be quickest, from a count of the operations in its step."""

import math
from typing import Any

from jaxeco._core.equations import Equations
from jaxeco._engines.contract import Engine, Task
from jaxeco._engines.jets import Jets
from jaxeco._engines.steppers import taylor
from jaxeco._symbolic import graph
from jaxeco._symbolic.structure import analyse
from jaxeco._symbolic.surfaces import flow_of
from jaxeco._symbolic.switches import time_switches

# A longer series takes too long to compile. The members have no say, so that each one's result is
# the same among any others.
_LONGEST_SERIES = 4000
# With more output times than this, they are read off each step's polynomial where that is possible.
_FEW_TIMES = 16
# Dopri8 steps to each output time, and so pays only where they are few.
_MOST_TIMES_FOR_DOPRI8 = 100
# In multiply-adds: an elementary function, and the control of a step, in all and for each state.
_FUNCTION, _CONTROL, _CONTROL_PER_STATE = 16, 80, 20


def quickest(equations: Equations, engine: Engine, rtol: float, times: int = 1) -> Task:
    is_dense = interpolates(equations, times)
    if _has_series(equations, engine):
        series, stages = _costs(equations, order := taylor.order_for(rtol))
        # Measured on the benchmark's problems: how many steps of Tsit5 one of the series is worth.
        worth = 2 * (1e-6 / rtol) ** 0.135
        if series < min(worth * stages, _LONGEST_SERIES):
            return Task("taylor", order=order, is_dense=is_dense)
    return by_stages(equations, rtol, times)


def by_stages(
    equations: Equations, rtol: float, times: int, method: Any = "auto", jets: Jets | None = None
) -> Task:
    """With a Runge-Kutta method, or with the one that is named."""
    if method == "auto":
        method = "dopri8" if rtol < 1e-8 and times <= _MOST_TIMES_FOR_DOPRI8 else "tsit5"
    # After a switch, a nearby run is at a time of its own.
    is_dense = interpolates(equations, times) and not (jets and time_switches(equations))
    return Task(method, is_dense=is_dense and method == "tsit5", jets=jets)


def interpolates(equations: Equations, times: int) -> bool:
    """No polynomial holds across a jump, or where a step is cut short for one."""
    flow = flow_of(equations)
    return times > _FEW_TIMES and not (equations.events or equations.pulses or flow.surfaces)


def _has_series(equations: Equations, engine: Engine) -> bool:
    """Events are sought within steps, which must be short for that; a root has no series at 0."""
    structure = analyse(equations)
    if engine.attrs != {"engine": "fused", "device": "cpu", "precision": "float64"}:
        return False
    if equations.events or equations.pulses or any(structure.rooted):
        return False
    return not taylor.obstacle(structure.rates, [structure.t, *structure.x])


def _costs(equations: Equations, order: int) -> tuple[float, float]:
    """Of a step of the series, and of one of Tsit5."""
    structure, rates = analyse(equations), flow_of(equations).lower
    moves, n = graph.dependence(rates, [structure.t, *structure.x]), len(structure.x)
    functions, products, plain = sum(structure.logged), 0, 0
    for node in (node for node in graph.in_order(rates) if node.args and moves[node]):
        is_bent = all(moves[arg] for arg in node.args) if node.op == "mul" else moves[node.args[-1]]
        functions += node.op in graph.FUNCTIONS
        products += node.op in ("mul", "div") and bool(is_bent)
        plain += node.value.size if node.op == "product" else 1
    once, control = plain + _FUNCTION * functions, _CONTROL + _CONTROL_PER_STATE * n
    series = math.comb(order, 2) * (products + functions) + order * (plain + functions + 3 * n)
    return series + 2 * once + control, 6 * once + 34 * n + control
