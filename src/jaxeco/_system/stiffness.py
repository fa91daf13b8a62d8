"""Whether an explicit method's steps are held back by stability, and not by accuracy."""

import functools

import numpy as np

from jaxeco._core.equations import Equations
from jaxeco._core.shapes import MemberFlags, PerMember
from jaxeco._engines.fused import parameters
from jaxeco._symbolic import graph
from jaxeco._symbolic.products import written_out
from jaxeco._symbolic.structure import analyse
from jaxeco._system.system import Seeds, System

# An explicit method is stable up to h ρ ≈ 3.5 or more, and an accurate one rarely passes 1.
_STIFF_STEP = 1.5
# With more states than this that are all coupled, an implicit step costs hundreds of explicit ones.
_MOST_DENSE, _STEPS_PER_DENSE_STATE = 36, 128
_NUDGE = {"float64": 1e-7, "float32": 1e-3}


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
    if not len(z := seeds.z):
        return np.zeros(0, bool)
    unit = np.where(system.logged, 1.0, np.abs(z) + 1e-6 * system.scales)
    nudge, rates = _NUDGE[system.engine.attrs["precision"]] * unit, system.rates(seeds)
    # Any direction will do that no symmetry singles out.
    direction, speeds = np.broadcast_to(np.cos(np.arange(1, z.shape[1] + 1)), z.shape), []
    with np.errstate(all="ignore"):
        for _ in range(6):
            change = (system.rates(seeds._replace(z=z + nudge * direction), z) - rates) / nudge
            speeds.append(np.sqrt(np.einsum("ij,ij->i", change, change)))
            direction = change / speeds[-1][:, None]
        # The last two together, since a complex pair alternates.
        return h * np.sqrt(speeds[-1] * speeds[-2]) > _STIFF_STEP


def usual_step(h: PerMember, mean: PerMember, is_implicit: MemberFlags) -> PerMember:
    """The step to test in a long run. One that only its slow phases hold back gains nothing."""
    return np.where(is_implicit, h, np.minimum(h, mean))
