"""A model of the catalogue as plain data, which can be listed without JAX."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ParamSpec

if TYPE_CHECKING:
    from jaxeco._core.model import Model

_Preset = ParamSpec("_Preset")


@dataclasses.dataclass(frozen=True)
class Recipe:
    rates: Callable[..., Any]
    name: str
    states: Mapping[str, tuple[float, float]]
    params: Mapping[str, float]
    start: Mapping[str, float]
    preset: str
    citation: str
    meanings: Mapping[str, str]
    view: Mapping[str, Any]
    horizon: float
    period: Any = None

    def built(self) -> "Model":
        from jaxeco._core.definition import model
        from jaxeco._core.model import described

        own = {k: getattr(self, k) for k in ("name", "states", "params", "start", "period")}
        about = {k: getattr(self, k) for k in ("preset", "citation", "meanings", "view", "horizon")}
        return described(model(self.rates, **own), **about)


def catalogued(recipe: Callable[_Preset, Recipe]) -> Callable[_Preset, "Model"]:
    """A function that gives the model itself. `inspect.unwrap` gives back `recipe`."""

    @functools.wraps(recipe)
    def build(*arguments: _Preset.args, **named: _Preset.kwargs) -> "Model":
        return recipe(*arguments, **named).built()

    vars(build)["__signature__"] = inspect.signature(recipe).replace(return_annotation="Model")
    return build
