"""A system with its time reversed, in which what repels attracts."""

import dataclasses
from typing import Any

from jaxeco._core.equations import Equations
from jaxeco._core.model import Model
from jaxeco._system.system import System


@dataclasses.dataclass(frozen=True)
class _Reversed:
    equations: Equations

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return -Model(p, self.equations)(t, y)


def backwards(system: System) -> System:
    """For rates that are all there is to the model, and do not read the time.

    Its totals still attract. A population that is fed may now fall below zero.
    """
    model = system.space.model
    equations = dataclasses.replace(model._equations, rates=_Reversed(model._equations), flows=())
    space = dataclasses.replace(system.space, model=Model(model.params, equations, model._about))
    return dataclasses.replace(system, space=space, model=space.pinned)
