"""The catalogue by name, for model specs such as `hsieh:case8` and for listing it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxeco.models import _braza, _greenhalgh, _hsieh, _mustapha, _stage_structured
from jaxeco.models._recipe import Recipe

if TYPE_CHECKING:
    from jaxeco._core.model import Model


@dataclasses.dataclass(frozen=True)
class Entry:
    """`entry(preset)` is the model, and `entry()` is its default preset."""

    function: Callable[..., "Model"]
    presets: tuple[str, ...]

    def __call__(self, preset: str | None = None) -> "Model":
        return self.recipe(preset).built()

    def recipe(self, preset: str | None = None) -> Recipe:
        return inspect.unwrap(self.function)(self.default if preset is None else preset)

    @property
    def default(self) -> str:
        return inspect.signature(self.function).parameters["preset"].default

    @property
    def summary(self) -> str:
        return (self.function.__doc__ or "").partition("\n")[0]


CATALOGUE: dict[str, Entry] = {
    function.__name__: Entry(function, tuple(presets))
    for function, presets in [
        (_hsieh.hsieh, _hsieh.PRESETS),
        (_braza.braza, _braza.PRESETS),
        (_braza.braza_dimensional, _braza.PRESETS),
        (_braza.braza_reduced, _braza.PRESETS),
        (_braza.holling_tanner, _braza.HOLLING_TANNER_PRESETS),
        (_mustapha.mustapha, _mustapha.PRESETS),
        (_mustapha.mustapha_seasonal, _mustapha.PRESETS),
        (_greenhalgh.greenhalgh, _greenhalgh.PRESETS),
        (_stage_structured.stage_structured, _stage_structured.PRESETS),
    ]
}
