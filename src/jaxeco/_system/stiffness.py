"""Whether an explicit method's steps are held back by stability, and not by accuracy."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._core.shapes import MemberFlags, PerMember
from jaxeco._core.varied import shared
from jaxeco._engines.fused import parameters
from jaxeco._symbolic import graph
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import analyse
from jaxeco._system.system import Seeds, System, WorkingRates

# An explicit method is stable up to h ρ ≈ 3.5 or more, and an accurate one rarely passes 1.
_STIFF_STEP = 1.5
# With more states than this that are all coupled, an implicit step costs hundreds of explicit ones.
_MOST_DENSE, _STEPS_PER_DENSE_STATE = 36, 128
_NUDGE = {"float64": 1e-7, "float32": 1e-3}
_POWER_STEPS = 6


def patience(system: System) -> int:
    """The explicit steps that a member takes before it may be found stiff."""
    model = system.model
    if system.size <= _MOST_DENSE or _is_sparse(model._equations, parameters.patterns(model, {})):
        return 0
    return _STEPS_PER_DENSE_STATE * system.size


@functools.lru_cache(maxsize=16)
def _is_sparse(equations: Equations, patterns: parameters.Patterns) -> bool:
    structure = analyse(equations)
    rates = written_out(structure.rates, functools.partial(parameters.pattern_of, patterns))
    read = graph.dependence(rates, structure.x)
    return sum(read[rate].bit_count() for rate in rates) < len(rates) ** 2 / 4


def is_stiff(system: System, seeds: Seeds, h: PerMember) -> MemberFlags:
    """Whether the step `h` is long for the fastest rate, found by power iteration on differences."""
    if not (count := len(seeds.z)):
        return np.zeros(0, bool)
    nudge = _NUDGE[system.engine.attrs["precision"]]
    step = _PowerStep(WorkingRates(tuple(system.logged.tolist())), nudge)
    zeros, states = shared(0.0, count), shared(0.0, *seeds.z.shape)
    at = seeds.t, seeds.z, seeds.sign, shared(system.scales, *seeds.z.shape)
    varied, first = system.parameters(seeds.point), _Power(zeros, states, states, zeros, zeros)
    last = system.engine.iterate(step, system.model, varied, first, *at)
    with np.errstate(all="ignore"):
        # The last two together, since a complex pair alternates.
        return h * np.sqrt(last.speed * last.speed_before) > _STIFF_STEP


class _Power(NamedTuple):
    turn: Any
    rates: Any
    direction: Any
    speed: Any
    speed_before: Any


@dataclasses.dataclass(frozen=True)
class _PowerStep:
    """The first turn has no direction, and finds the rates that the others are compared with."""

    rates: WorkingRates
    nudge: float

    def __call__(
        self, model: Model, now: _Power, t: Any, z: Any, sign: Any, scales: Any
    ) -> tuple[_Power, Any]:
        nudge = self.nudge * jnp.where(np.array(self.rates.logged), 1.0, jnp.abs(z) + 1e-6 * scales)
        nudged, is_first = self.rates(model, t, z + nudge * now.direction, sign, z), now.turn == 0
        change = (nudged - now.rates) / nudge
        speed = jnp.sqrt(jnp.sum(change**2))
        # Any direction will do that no symmetry singles out.
        direction = jnp.where(is_first, jnp.cos(jnp.arange(1.0, len(z) + 1)), change / speed)
        rates = jnp.where(is_first, nudged, now.rates)
        return _Power(now.turn + 1, rates, direction, speed, now.speed), now.turn >= _POWER_STEPS


def usual_step(h: PerMember, mean: PerMember, is_implicit: MemberFlags) -> PerMember:
    """The step to test in a long run. One that only its slow phases hold back gains nothing."""
    return np.where(is_implicit, h, np.minimum(h, mean))
