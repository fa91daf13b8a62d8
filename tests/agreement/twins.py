"""The independent values: each kind of model written again for SciPy, with no part of jaxeco.

Every model has a prey `x` with an Allee threshold `l` and a carrying capacity `K`, and a predator `z`
that dies at the rate `m`. Extinction is always stable, so there are two basins. The predator invades
below some `m`, and its equilibrium has a Hopf point at a lower one.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar

PERIOD = 4.0
# When in each period the pulse comes or the cull begins, and how long the cull lasts.
SEASON, CULL = 1.0, 0.01


def growth(x, l, room):
    return 2 * x * (x - l) * room


@dataclass(frozen=True)
class Attractor:
    """`period` is NaN at rest. `exponents` are the two largest."""

    start: np.ndarray
    mean_x: float
    period: float
    exponents: np.ndarray


@dataclass(frozen=True)
class Twin:
    """The plain model. `h` and `T` belong to the features of the others."""

    m: float = 0.75
    l: float = 0.1
    K: float = 1.0
    h: float = 0.0
    T: float = 0.0

    names = ("x", "z")
    predator = ("z",)
    # The states after these follow from them, and act on nothing.
    free = 2

    def rates(self, t, y):
        x, z = y[:2]
        return [growth(x, self.l, self.K - x) - x * z, z * (x - self.m)]

    def state(self, x, z):
        return np.array([x, z], float)

    def but(self, **changes):
        return replace(self, **changes)

    # Runs. They carry the integral of x as a last state.

    def integrate(self, rates, y, begin, end, events=None):
        return solve_ivp(
            lambda t, y: [*rates(t, y[:-1]), y[0]],
            (begin, end),
            y,
            "DOP853",
            rtol=1e-11,
            atol=1e-20 if min(y[:2]) > 0 and y[1] < 1e-6 else 1e-13,
            events=events,
        )

    def advance(self, y, begin, end):
        return self.integrate(self.rates, y, begin, end).y[:, -1]

    def flow(self, y, begin, end):
        return self.advance(np.append(y, 0), begin, end)[:-1]

    def run(self, y, times):
        rows, now = [], 0
        for then in times:
            y, now = self.flow(y, now, then), then
            rows.append(y)
        return np.array(rows)

    # Equilibria.

    def padded(self, free):
        return np.concatenate([free, np.zeros(len(self.names) - self.free)])

    def free_rates(self, free):
        return np.array(self.rates(0, self.padded(free))[: self.free])

    def eigenvalues(self, y):
        """By falling real part, from complex steps."""
        steps = y[: self.free] + 1e-30j * np.eye(self.free)
        values = np.linalg.eigvals([self.free_rates(step).imag / 1e-30 for step in steps])
        return values[np.argsort(-values.real)]

    def prey_levels(self):
        """The roots of the prey's growth without the predator, other than 0."""

        def rate(x):
            return self.rates(0, self.state(x, 0))[0]

        top = (self.l + self.K) / 2
        return [
            brentq(rate, *ends, xtol=1e-15) for ends in [(1e-3, top), (top, 3)] if rate(top) > 0
        ]

    def coexistence(self):
        """The equilibrium with the predator, even if that is negative."""
        x = self.break_even()
        z = brentq(lambda z: self.rates(0, self.state(x, z))[0], -5, 5, xtol=1e-15)
        return self.state(x, z)

    def equilibria(self):
        """Each with its largest real part of an eigenvalue."""
        points = [self.state(x, 0) for x in [0, *self.prey_levels()]] + [self.coexistence()]
        return [(y, self.eigenvalues(y)[0].real) for y in points if y[1] >= 0]

    # Thresholds.

    def resident(self):
        """The prey's mean without the predator."""
        return self.prey_levels()[-1]

    def break_even(self):
        """The prey that the predator needs, which is in proportion to `m`."""
        return self.m

    def invasion_rate(self):
        return self.resident() - self.m

    def reproduction_number(self):
        return self.resident() / self.break_even()

    # Attractors.

    def attractor(self):
        """The one that is not extinction."""
        y = self.coexistence()
        return Attractor(y, y[0], math.nan, self.eigenvalues(y)[:2].real)

    def orbit(self):
        """Times and states along the attractor."""
        return [(0, self.attractor().start)]

    def survives(self, y, now):
        """The prey never comes back from below `l`, and past 0.45 it leaves the predator behind."""
        while self.l < y[0] < 0.45:
            y, now = self.flow(y, now, now + 1), now + 1
        return y[0] > self.l

    def with_prey(self, y, x):
        return np.array([x, *y[1:]])

    def least_prey(self, y, now=0, within=1e-4):
        """The edge of extinction's basin, with the other states as in `y`."""
        low, high = self.l, 0.45
        while high - low > within:
            middle = (low + high) / 2
            low, high = (
                (low, middle) if self.survives(self.with_prey(y, middle), now) else (middle, high)
            )
        return (low + high) / 2

    def least_shock(self):
        """The smallest loss of prey that takes the attractor to extinction."""
        return min(y[0] - self.least_prey(y, now) for now, y in self.orbit())

    # Bifurcations in m.

    def hopf(self):
        """The model at its Hopf point, or None."""

        def damping(m):
            there = self.but(m=m)
            return there.eigenvalues(there.coexistence())[0].real

        return self.but(m=brentq(damping, 0.42, 0.68, xtol=1e-13))

    def omega(self):
        return abs(self.eigenvalues(self.coexistence())[0].imag)

    def nearest_hopf(self, bounds):
        """The least relative change of `m` and `l` that reaches a Hopf point, and the model there."""

        def distance(l):
            return math.hypot(self.but(l=l).hopf().m / self.m - 1, l / self.l - 1)

        best = minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-8})
        return best.fun, self.but(l=best.x).hopf()

    def cycle_period(self):
        """That of the stable cycle round the equilibrium, from the last turn of a long run."""
        centre = self.coexistence()

        def section(t, y):
            return y[0] - centre[0]

        section.direction = 1
        start = np.append(self.with_prey(centre, centre[0] + 0.1), 0)
        times = self.integrate(self.rates, start, 0, 800, section).t_events[0]
        return times[-1] - times[-2]


class Closed(Twin):
    """The prey grows on a nutrient `n`, which is what the others leave of a total `K`."""

    names = ("x", "z", "n")

    def rates(self, t, y):
        x, z = y[:2]
        uptake = growth(x, self.l, self.K - x - z)
        return [uptake - x * z, z * (x - self.m), self.m * z - uptake]

    def state(self, x, z):
        return np.array([x, z, self.K - x - z])

    def with_prey(self, y, x):
        return self.state(x, y[1])

    def least_shock(self):
        """What the prey loses, the nutrient gains."""
        return math.sqrt(2) * super().least_shock()


class Tallied(Twin):
    """`eaten` counts the prey that were caught."""

    names = ("x", "z", "eaten")

    def rates(self, t, y):
        return [*super().rates(t, y), y[0] * y[1]]

    def state(self, x, z):
        return np.array([x, z, 1], float)


class Staged(Twin):
    """The predator's young grow up at the rate 2, and die at the rate `h`."""

    names = ("x", "z[young]", "z[adult]")
    predator = ("z[young]", "z[adult]")
    free = 3

    def rates(self, t, y):
        x, young, adult = y
        births = x * adult
        return [
            growth(x, self.l, self.K - x) - births,
            births - (2 + self.h) * young,
            2 * young - self.m * adult,
        ]

    def state(self, x, z):
        return np.array([x, self.m * z / 2, z], float)

    def break_even(self):
        return self.m * (2 + self.h) / 2

    def invasion_rate(self):
        return np.linalg.eigvals([[-2 - self.h, self.resident()], [2, -self.m]]).max()


class Stiff(Twin):
    """The predator grows on its gut's content `w`, which follows the prey at the rate `h`."""

    names = ("x", "z", "w")
    free = 3
    # The share of the prey that the gut comes to hold.
    FULL = 0.9

    def rates(self, t, y):
        x, z, w = y
        return [super().rates(t, y)[0], z * (w - self.m), self.h * (self.FULL * x - w)]

    def state(self, x, z):
        return np.array([x, z, self.FULL * x], float)

    def integrate(self, rates, y, begin, end, events=None):
        """On the slow manifold, which runs keep to within 1/h."""

        def slow(t, y):
            x, z, _ = rates(t, self.state(*y[:2]))
            return [x, z, self.FULL * x]

        return super().integrate(slow, y, begin, end, events)

    def break_even(self):
        return self.m / self.FULL

    def invasion_rate(self):
        return self.FULL * self.resident() - self.m


class Periodic(Twin):
    """A model whose attractors are fixed points of the map over one period."""

    def after_period(self, y):
        return self.flow(y, 0, PERIOD)

    def mean_prey(self, y):
        return self.advance(np.append(y, 0), 0, PERIOD)[-1] / PERIOD

    def resident(self):
        x = brentq(lambda x: self.after_period([x, 0])[0] - x, 0.6, 2, xtol=1e-13)
        return self.mean_prey([x, 0])

    @functools.cache  # noqa: B019 (a twin is a few numbers)
    def attractor(self):
        y = fsolve(lambda y: self.after_period(y) - y, [self.m, 0.2], xtol=1e-10)
        steps = 1e-5 * np.eye(2)
        slopes = [(self.after_period(y + d) - self.after_period(y - d)) / 2e-5 for d in steps]
        exponents = np.sort(np.log(abs(np.linalg.eigvals(slopes))))[::-1] / PERIOD
        return Attractor(y, self.mean_prey(y), PERIOD, exponents)

    def orbit(self):
        times = np.sort([*np.arange(0.25, PERIOD + 0.1, 0.25), SEASON + CULL])
        return list(zip(times, self.run(self.attractor().start, times), strict=True))


class Forced(Periodic):
    """The prey also dies at a rate that swings between 0 and twice `h`."""

    def rates(self, t, y):
        x, z = super().rates(t, y)
        return [x - self.h * (1 + math.cos(2 * math.pi * t / PERIOD)) * y[0], z]


class Pulsed(Periodic):
    """A share `h` of the prey is taken once in each period."""

    def advance(self, y, begin, end):
        for moment in np.arange(SEASON, end, PERIOD):
            if moment >= begin:
                y = super().advance(y, begin, moment) * [1 - self.h, 1, 1]
                begin = moment
        return super().advance(y, begin, end)


class Culled(Periodic):
    """For a brief time in each period the prey dies at the rate `h`."""

    every = PERIOD

    def culling(self, t, y):
        x, z = self.rates(t, y)
        return [x - self.h * y[0], z]

    def advance(self, y, begin, end):
        turns = np.add.outer(np.arange(SEASON, end, self.every), [0, CULL]).ravel()
        for stop in [*turns[(turns > begin) & (turns < end)], end]:
            inside = 0 < ((begin + stop) / 2 - SEASON) % self.every < CULL
            y = self.integrate(self.culling if inside else self.rates, y, begin, stop).y[:, -1]
            begin = stop
        return y


class CulledOnce(Culled):
    every = 1e9

    def resident(self):
        """Before the cull."""
        return Twin.resident(self)


def crossing(function, direction):
    function.terminal, function.direction = True, direction
    return function


class Harvested(Twin):
    """The side of `Switched` on which the prey is taken."""

    def rates(self, t, y):
        x, z = super().rates(t, y)
        return [x - self.h * y[0] ** 2, z]


class Switched(Twin):
    """Above `T` the prey is harvested. If that is more than it grows, it slides along `T`."""

    @property
    def below(self):
        return Twin(**vars(self))

    @property
    def above(self):
        return Harvested(**vars(self))

    def rates(self, t, y):
        return (self.above if y[0] > self.T else self.below).rates(t, y)

    def advance(self, y, begin, end):
        below, above = self.below.rates, self.above.rates
        while begin < end:
            if y[0] > self.T or (y[0] == self.T and above(0, y)[0] > 1e-12):
                rates, leaves = above, [crossing(lambda t, y: y[0] - self.T, -1)]
            elif y[0] < self.T or below(0, y)[0] < 1e-12:
                rates, leaves = below, [crossing(lambda t, y: y[0] - self.T, 1)]
            else:
                rates = self.sliding
                leaves = [
                    crossing(lambda t, y: above(t, y)[0] - 1e-11, 1),
                    crossing(lambda t, y: below(t, y)[0], -1),
                ]
            run = self.integrate(rates, y, begin, end, leaves)
            y, begin = run.y[:, -1].copy(), run.t[-1]
            if run.status == 1:
                y[0] = self.T
        return y

    def sliding(self, t, y):
        return [0, y[1] * (self.T - self.m)]

    def rests_on_switch(self):
        return self.above.rates(0, [self.T, 0])[0] < 0 < self.below.rates(0, [self.T, 0])[0]

    def equilibria(self):
        found = [point for point in self.below.equilibria() if point[0][0] < self.T]
        found += [point for point in self.above.equilibria() if point[0][0] > self.T]
        return found + [(self.state(self.T, 0), self.T - self.m)] * self.rests_on_switch()

    def resident(self):
        return self.T if self.rests_on_switch() else self.above.resident()

    def attractor(self):
        if self.rests_on_switch():
            exponents = np.array([self.T - self.m, -math.inf])
            return Attractor(self.state(self.T, 0), self.T, math.nan, exponents)
        return self.above.attractor()

    def hopf(self):
        if self.rests_on_switch():
            there = self.below.hopf()
            return there if there.m < self.T else None
        return self.above.hopf()


class Reset(Twin):
    """Whenever the prey rises to `T`, a share `h` of it is taken. That starves the predator."""

    def advance(self, y, begin, end):
        reaches = crossing(lambda t, y: y[0] - self.T, 1)
        while begin < end:
            run = self.integrate(self.rates, y, begin, end, reaches)
            y, begin = run.y[:, -1].copy(), run.t[-1]
            if run.status == 1:
                y[0] = self.T * (1 - self.h)
        return y

    def attractor(self):
        start = self.state(self.T * (1 - self.h), 0)
        reaches = crossing(lambda t, y: y[0] - self.T, 1)
        run = self.integrate(self.rates, np.append(start, 0), 0, 100, reaches)
        mean = run.y[-1, -1] / run.t[-1]
        return Attractor(start, mean, run.t[-1], np.array([0, mean - self.m]))

    def resident(self):
        return self.attractor().mean_x


class Halted(Twin):
    """The run ends when the prey rises to `T`, and has no values after that."""

    def advance(self, y, begin, end):
        if np.isnan(y).any():
            return y
        run = self.integrate(self.rates, y, begin, end, crossing(lambda t, y: y[0] - self.T, 1))
        return run.y[:, -1] * (math.nan if run.status == 1 else 1)
