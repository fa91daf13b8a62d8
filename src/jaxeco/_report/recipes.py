"""Calls to the public interface that remember their own source code.

One description of a call gives both its value and its text, so the code on the page cannot drift
from the code that ran, and no text is ever executed.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import jaxeco
from jaxeco._core.clashes import NameClashError, aliases_of
from jaxeco._core.folding import unfolded

_WIDTH = 88


@dataclasses.dataclass(frozen=True)
class Made:
    """`value` is what `expression` gives once the statements of `setup` have run."""

    value: Any
    expression: str
    setup: tuple[str, ...] = ()

    def named(self, name: str) -> "Made":
        return Made(self.value, name, (*self.setup, f"{name} = {self.expression}"))

    def script(self, ending: str = "") -> str:
        """A whole program, whose last line is the expression and then `ending`."""
        body = "\n".join((*self.setup, self.expression + ending))
        numpy = "import numpy as np\n" if "np.linspace(" in body or "np.geomspace(" in body else ""
        return f"{numpy}import jaxeco as je\n\n{body}\n"


def call(verb: str, *arguments: Any, **keywords: Any) -> Made:
    """`jaxeco.<verb>(...)`, whose arguments are plain values or other `Made`s."""
    value = getattr(jaxeco, verb)(*_value(arguments), **_value(keywords))
    value = unfolded(value)
    if aliases := getattr(value, "attrs", None) and aliases_of(value):
        raise NameClashError(list(aliases), _value(arguments[0]))
    parts = [*map(source, arguments), *(f"{k}={source(v)}" for k, v in keywords.items())]
    inner = ", ".join(parts)
    if len(inner) > _WIDTH - 24:
        inner = "".join(f"\n    {part}," for part in parts) + "\n"
    setup = dict.fromkeys(line for made in _within((arguments, keywords)) for line in made.setup)
    return Made(value, f"je.{verb}({inner})", tuple(setup))


def spaced(low: float, high: float, count: int, *, log: bool = False) -> Made:
    function = np.geomspace if log else np.linspace
    text = f"np.{function.__name__}({source(low)}, {source(high)}, {count})"
    return Made(function(low, high, count), text)


def rounded(value: float, digits: int = 3) -> float:
    """A number of our own choosing, made short enough to read in code."""
    return float(f"{value:.{digits}g}")


def source(item: Any) -> str:
    """Python that gives `item` exactly."""
    if isinstance(item, Made):
        return item.expression
    if isinstance(item, np.ndarray | np.generic):
        return source(item.tolist())
    if isinstance(item, Mapping):
        return "{" + ", ".join(f"{source(k)}: {source(v)}" for k, v in item.items()) + "}"
    if isinstance(item, list):
        return f"[{', '.join(map(source, item))}]"
    if isinstance(item, tuple):
        return f"({', '.join(map(source, item))}{',' * (len(item) == 1)})"
    if isinstance(item, str) and not {"'", '"'} & set(item):
        return f'"{repr(item)[1:-1]}"'
    if isinstance(item, float) and not np.isfinite(item):
        return f'float("{item}")'
    return repr(item)


def _value(item: Any) -> Any:
    if isinstance(item, Made):
        return item.value
    if isinstance(item, dict):
        return {key: _value(value) for key, value in item.items()}
    return type(item)(map(_value, item)) if isinstance(item, list | tuple) else item


def _within(item: Any) -> Iterator[Made]:
    if isinstance(item, Made):
        yield item
    elif isinstance(item, dict | list | tuple):
        for part in item.values() if isinstance(item, dict) else item:
            yield from _within(part)
