"""What is wanted of a run: the aim, and the levels that quantities must keep to."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.array_functions import of_arrays, values_of
from jaxeco._core.equations import Equations
from jaxeco._core.layout import Layout
from jaxeco._core.model import Model
from jaxeco._core.snapshot import snapshot

# An aim that is a function becomes this output, so that it sees the parameters as the others do.
AIM = "(aim)"


@dataclasses.dataclass(frozen=True)
class Sum:
    """Of some states and outputs, as a function for `Engine.map`."""

    parts: tuple[str, ...]

    def __call__(self, model: Model, t: Any, x: Any) -> Any:
        outputs = {k: own for k, own in model._equations.outputs if k in self.parts}
        found = values_of(outputs, t, x, jax.tree.map(jnp.asarray, model.params))
        values = (found[k] if k in found else x[model.states.index(k)] for k in self.parts)
        return sum(jnp.asarray(value, x.dtype).reshape(()) for value in values)


@dataclasses.dataclass(frozen=True)
class Goal:
    label: str
    parts: tuple[str, ...]
    # 1 if more is better, and else -1.
    sign: int
    # That which a bound sets.
    level: float = np.nan


@dataclasses.dataclass(frozen=True)
class _RunView:
    """What an aim of one argument gets."""

    _model: Model
    _layout: Layout
    _t: Any
    _x: Any

    @property
    def ts(self) -> Any:
        return jnp.atleast_1d(self._t)

    @property
    def ys(self) -> Any:
        return jnp.atleast_2d(self._x)

    def __getitem__(self, name: str) -> Any:
        model, layout = self._model, self._layout
        if name in model.params:
            return model.params[name]
        if name == "t" and name not in model.states:
            return self._t
        known = (*layout.arrays, *model.states, *model.outputs, *model.params)
        if name not in known:
            raise InputError(f"The run has no {name!r}. {checks.suggestion(name, known)}")

        def at(t: Any, x: Any) -> Any:
            values = [Sum((own,))(model, t, x) for own in layout.elements(name)]
            return jnp.stack(values).reshape(layout.shape(name))

        return (jax.vmap(at) if np.ndim(self._t) else at)(self._t, self._x)


@dataclasses.dataclass(frozen=True)
class _OfRun:
    function: Callable[[Any], Any]
    equations: Equations
    layout: Layout

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        return self.function(_RunView(Model(p, self.equations), self.layout, t, x))


def aim_of(model: Model, maximise: Any, minimise: Any, t: Any) -> tuple[Model, Goal]:
    if (maximise is None) == (minimise is None):
        raise InputError('Give one of maximise and minimise, as in maximise="S".')
    given, sign = (minimise, -1) if maximise is None else (maximise, 1)
    is_of_run = callable(given) and _takes_one_argument(given)
    if np.size(t) > 1 and not is_of_run:
        raise InputError(
            "With several times, the aim must be a function of the run that gives one number, such "
            'as lambda run: run["I"].max(). Otherwise give one time.'
        )
    if not callable(given):
        return model, _named(model, given, sign, t is None)
    equations, layout, function = model._equations, model._about.layout, snapshot(given)
    function = _OfRun(function, equations, layout) if is_of_run else of_arrays(function, layout)
    times = np.zeros(np.shape(t) if np.size(t) > 1 else ())
    try:
        x = np.ones((*times.shape, len(model.states)))
        found = jax.eval_shape(lambda *own: jnp.asarray(function(*own)), times, x, model.params)
    except (TypeError, AttributeError, IndexError, KeyError) as error:
        raise InputError(
            "The aim must be a JAX function of (t, y, p) or of the run, without Python's `if` or "
            f"`float` on their values. It raised: {str(error).splitlines()[0]}"
        ) from error
    if found.size != 1:
        raise InputError(f"The aim gives {found.size} values, where one is needed. Add them up.")
    equations = dataclasses.replace(equations, outputs=(*equations.outputs, (AIM, function)))
    label = str(getattr(given, "label", getattr(given, "__name__", "<lambda>")))
    label = label.replace("<lambda>", "the aim")
    return Model(model.params, equations, model._about), Goal(label, (AIM,), sign)


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    return True


def bounds_of(model: Model, above: Any, below: Any, is_long_run: bool) -> tuple[Goal, ...]:
    found = []
    for argument, given, sign in (("keep_above", above, 1), ("keep_below", below, -1)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{argument} must map a state to its level, not {given!r}.")
        for key, level in (given or {}).items():
            if not np.isfinite(level := checks.number(f"The level of {key!r}", level)):
                raise InputError(f"The level of {key!r} must be finite, not {level}.")
            found.append(dataclasses.replace(_named(model, key, sign, is_long_run), level=level))
    return tuple(found)


def _named(model: Model, key: Any, sign: int, is_long_run: bool) -> Goal:
    """A tuple of names, or an array, stands for their sum."""
    names: Any = key if isinstance(key, tuple) and key else (key,)
    known = [*model.states, *(name for name in model.outputs if name != AIM)]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"Expected the name of a state or an output, not {key!r}.")
    parts = tuple(dict.fromkeys(model._about.layout.flat(names)))
    # Whether the state is a tally is seen once the long run is planned.
    rates = [f"{state}_rate" for state in model.states] * (is_long_run and len(parts) == 1)
    for name in parts:
        if name not in (*known, *rates):
            hint = checks.suggestion(name, known)
            raise InputError(f"{model.name} has no state or output {name!r}. {hint}")
    return Goal(" + ".join(names), parts, sign)
