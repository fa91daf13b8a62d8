"""A prior from SciPy, as a map from its normal score to the value.

In the score every prior is the standard normal. So it joins the least squares as one more residual,
its estimate does not depend on the scale of the parameter, and an infinite density does no harm.
"""

import dataclasses
import math
import re
from typing import Any

import numpy as np
from scipy import special

from jaxeco._core import InputError
from jaxeco._files.tables.axis_text import parse_number, parse_range

# The scores reach this far each way, beyond which a prior has one part in 10^9.
REACH = 6.0
_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*")
_EXAMPLE = "scipy.stats.gamma(2, scale=0.1)"


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    distribution: Any

    @classmethod
    def of(cls, name: str, distribution: Any) -> "Prior":
        prior = cls(distribution)
        try:
            with np.errstate(all="ignore"):
                is_single = not np.ndim(distribution.median())
                values = prior.values(scores := np.linspace(-2, 2, 65) if is_single else 0.0)
                is_sound = is_single and (np.diff(values) > 0).all() and prior.slopes(scores).all()
        except (TypeError, AttributeError):
            is_sound = False
        if not is_sound:
            raise InputError(
                f"The prior of {name} must be one continuous distribution with valid parameters, such "
                f"as {_EXAMPLE}."
            )
        return prior

    def values(self, scores: Any) -> np.ndarray:
        own, tail = self.distribution, special.ndtr(-np.abs(scores))
        lower, upper = (own.ppf, own.isf) if hasattr(own, "ppf") else (own.icdf, own.iccdf)
        return np.where(scores < 0, lower(tail), upper(tail))

    def slopes(self, scores: Any) -> np.ndarray:
        normal = -(scores**2 + math.log(2 * math.pi)) / 2
        return np.exp(normal - self.distribution.logpdf(self.values(scores)))

    def __str__(self) -> str:
        if not hasattr(own := self.distribution, "dist"):
            return type(own).__name__ if hasattr(own, "ppf") else str(own)
        numbers = [*(f"{v:g}" for v in own.args), *(f"{k}={v:g}" for k, v in own.kwds.items())]
        return f"{own.dist.name}({', '.join(numbers)})"


def bounds_or_prior(name: str, given: Any) -> Any:
    """A `Prior`, or else what `scaled_range` takes. Text is as on the command line."""
    given = tuple(given) if isinstance(given, list) else given
    if isinstance(given, str):
        given = (
            _named(name, *call.groups())
            if (call := _CALL.fullmatch(given))
            else parse_range(name, given)
        )
    if not hasattr(given, "support"):
        return given
    prior, family = Prior.of(name, given), getattr(given, "dist", None)
    kind = getattr(family, "name", type(given).__name__).casefold()
    # These are what bounds mean already.
    if kind in ("uniform", "loguniform", "reciprocal"):
        return (*map(float, given.support()), *["log"] * (kind != "uniform"))
    return prior


def _named(name: str, family: str, arguments: str) -> Any:
    from scipy import stats

    if not isinstance(make := getattr(stats, family, None), stats.rv_continuous):
        raise InputError(
            f"{family!r}, given for {name}, is not one of SciPy's continuous distributions, such as "
            "norm, lognorm, gamma or beta."
        )
    parts = [part.rpartition("=") for part in arguments.split(",") if part.strip()]
    numbers = [(key.strip(), parse_number(name, text)) for key, _, text in parts]
    try:
        return make(*(v for k, v in numbers if not k), **{k: v for k, v in numbers if k})
    except TypeError:
        takes = ", ".join(filter(None, (make.shapes, "loc=, scale=")))
        raise InputError(f"The prior of {name} is written {family}({takes}).") from None
