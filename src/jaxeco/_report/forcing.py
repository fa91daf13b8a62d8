"""Which of a periodic model's parameters say how strongly it is forced."""

import numpy as np

from jaxeco._core.model import Model
from jaxeco._report.subject import Subject
from jaxeco._symbolic.sampler import sample
from jaxeco._trajectories.interventions import Effect

_PHASES = (np.arange(16) + 0.37) / 16
# A change below this share of its terms is rounding.
_ROUNDING = 1e-12


def strengths_of_forcing(subject: Subject, names: list[str]) -> list[str]:
    """Those that at 0 end the seasons or the pulses. The first moves the mean rates least."""
    space, model = subject.space, subject.space.model
    x = space.scale * np.random.default_rng(0).uniform(0.5, 1.5, space.size)
    times, states = float(model.period) * _PHASES, np.tile(x, (len(_PHASES), 1))

    def forcing(own: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether the rates swing and whether pulses act; the mean rates, and their terms."""
        rates, terms = sample(own, {}, states, times)
        swings = ~(np.ptp(rates, axis=0) <= _ROUNDING * terms.max(axis=0))
        acts = [np.any(Effect(p.effect)(own, p.times[0], x) != x) for p in own.pulses]
        return np.array([swings.any(), any(acts)]), rates.mean(axis=0), terms.mean(axis=0)

    (is_on, mean, terms), moves = forcing(model), {}
    for name in names:
        unforced = model.with_params({name: np.float64(0)})
        stays_on, other, _ = forcing(unforced)
        if (is_on & ~stays_on).any() and unforced.period == model.period:
            moves[name] = np.nansum(np.abs(other - mean) / np.where(terms > 0, terms, np.inf))
    return sorted(moves, key=moves.__getitem__)
