"""Where a model's equilibria are sought, and the starts from which they are."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxeco._core import InputError, sampling
from jaxeco._core.members import Members
from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.find import faces
from jaxeco._equilibria.find.newton import ABSENT, PER_CAPITA, PLAIN, Starts
from jaxeco._system.chart.space import StateSpace
from jaxeco._system.system import SMALL, System

# With more, the kernel outgrows the fused engine, and XLA takes many minutes to compile it.
MAX_STATES = 1000
# The entries of a random matrix are too many to try each at zero.
_MOST_ZEROED = 64
_MOST_TURNS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Region(System):
    """A system as the search knows it, with its totals free, to be given as laws.

    Arrays run over the states unless they say otherwise. The usual sizes come from the state space
    at first, and later from the equilibria found.
    """

    # The ends of each range, or NaN.
    low: np.ndarray
    high: np.ndarray

    # Whether others can raise the state from zero.
    fed: np.ndarray
    # The states present on each face.
    faces: np.ndarray
    # For each face: its rates are undefined; it provably has no equilibrium inside.
    nudged: np.ndarray
    barren: np.ndarray
    # The states that may not be zero.
    required: np.ndarray

    # Equilibria outside the ranges are dropped, because there seems to be no end to them.
    confined: bool = False

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The ranges, with the usual size on either side of zero for a signed state with none."""
        is_open = self.signed & np.isnan(self.low)
        return np.where(is_open, -self.centre, self.low), np.where(is_open, self.centre, self.high)

    def pattern(self, x: np.ndarray) -> np.ndarray:
        """The face that each point lies on, as `faces.patterns` numbers it."""
        return faces.patterns(~self.absent(x))

    def in_range(self, x: np.ndarray) -> np.ndarray:
        """Whether every state is absent or within its range."""
        slack = 1e-9 * (self.high - self.low)
        outside = (x < self.low - slack) | (x > self.high + slack)
        return ~(outside & ((x != 0) | self.signed) & ~self.angles).any(axis=-1)

    def starts(
        self,
        face: np.ndarray,
        x: np.ndarray,
        trusted: np.ndarray,
        shaken: np.ndarray,
        fed_mode: np.ndarray,
    ) -> Starts:
        """Starts at `x` on the given faces. `fed_mode` is the mode of the fed states in each."""
        present, fed_mode = self.faces[face], fed_mode[:, None]
        fed_mode = np.where(fed_mode > 0, SMALL * self.centre, fed_mode)
        mode = np.where(self.signed, self.floor, np.where(self.fed, fed_mode, PER_CAPITA))
        absent = self.nudged[face, None] * faces.NUDGE * self.centre
        mode = np.where(present, mode, ABSENT)
        return Starts(np.where(present, x, absent), mode, trusted, shaken)

    def starts_near(self, face: np.ndarray, x: np.ndarray, shaken: bool = False) -> Starts:
        """Starts at or beside known roots."""
        on_edge = (self.faces[face] & ~self.signed & (x <= 0)).any(axis=1)
        flags = np.ones(len(x), bool), np.full(len(x), shaken)
        return self.starts(face, x, *flags, np.where(on_edge, 1.0, PER_CAPITA))

    def spread(self, numbers: np.ndarray) -> tuple[np.ndarray, ...]:
        """Those members of an endless list of starts: the last four arguments of `starts`.

        The list takes turns among the ranges, and ever wider spans of magnitude around them.
        """
        streams = [str(i) for i in range(len(self.centre))]
        draw = np.stack([sampling.uniform(numbers, 0, stream) for stream in streams], axis=1)
        common = sampling.uniform(numbers, 0, "common")[:, None]
        turn = (numbers % 5)[:, None]
        if is_large(self.model):
            # So many states are never all near a root by chance, but they may be together.
            draw = np.where(numbers[:, None] % 2, draw * 0.1 + common * 0.9, common)
        decades = np.select(
            [turn <= 1, turn == 2, turn == 3],
            [2 * draw - 1, 7 * draw - 5, 20 * common - 10 + 3 * draw - 1.5],
            20 * draw - 10,
        )
        x = self.centre * 10**decades
        low, high = self.box
        width = high - low
        reach = np.where((turn == 4) & ~self.angles & (not self.confined), 1000**common, 1)
        across = (low + high) / 2 + width * reach * (draw - 0.5)
        across = np.where((turn == 3) & ~self.angles, across * 0.01**common, across)
        x = np.where(self.signed | ((turn == 0) & np.isfinite(width)), across, x)
        # One start in seven lets fed states cross zero, to reach an equilibrium where one is zero.
        fed_mode = np.where(numbers % 7 == 3, 1.0, np.where(numbers % 2, PLAIN, PER_CAPITA))
        return x, turn[:, 0] <= 1, numbers % 9 == 5, fed_mode


def _probed_parameters(members: Members) -> tuple[int, dict[str, np.ndarray]]:
    """A few members, and the first again with each parameter at zero, which may remove a term."""
    columns = members.columns(members.spread(4))
    bounds = {k: ends for k, ends in members.bounds.items() if k in members.model.params}
    if not bounds:
        return 1, {}
    zeroed = [name for name, (low, high) in bounds.items() if low <= 0 <= high][:_MOST_ZEROED]
    varied = {
        name: np.concatenate([columns[name], *(columns[name][-1:] * (name != z) for z in zeroed)])
        for name in bounds
    }
    return len(next(iter(varied.values()))), varied


def prober(system: System) -> faces.Probe:
    count, varied = _probed_parameters(system.space.members)
    return faces.Probe(system.engine, system.space.model, varied, count)


def _held_by_totals(
    space: StateSpace, probe: faces.Probe, centre: np.ndarray, allowed: np.ndarray
) -> np.ndarray:
    """The states that all those of a positive total feed, as all of an age group feed its births."""
    held, units = np.zeros(space.size, bool), np.eye(space.size, dtype=bool)
    parts = [own for row in populations_of(space) if len(own := units[(row[:-1] > 0) & allowed])]
    # The other totals must be somewhere too, and a state is held only if that makes no difference.
    turns = range(min(max(map(len, parts), default=0), _MOST_TURNS))
    others = np.array([np.any([own[k % len(own)] for own in parts], axis=0) for k in turns])
    for own in parts:
        tried = own[:, None] | (others & ~own.any(axis=0))
        held |= faces.with_fed(probe, centre, tried.reshape(-1, space.size)).all(axis=0) & own.any(
            axis=0
        )
    return held


def populations_of(space: StateSpace) -> np.ndarray:
    """The laws, as weights and then the total, that keep some population present in every member."""
    laws = space.cases({}, 1).laws
    if laws is None or space.members.bounds.keys() & set(space.model.states):
        return np.zeros((0, space.size + 1))
    return laws[0][(laws[0] >= 0).all(axis=1) & (laws[0, :, -1] > 0)]


def region_of(
    system: System,
    present: Sequence[str] = (),
    absent: Sequence[str] = (),
    most_faces: int | None = None,
) -> Region:
    """Learn a model's faces from its rates at a few points. With `most_faces=1`, only the largest."""
    space, model, n = system.space, system.space.model, system.size
    if n > MAX_STATES:
        raise InputError(
            f"{model.name} has {n} states, and equilibria are sought for at most {MAX_STATES}."
        )
    low, high = space.ranges
    centre = np.where(np.isnan(low), space.scale, np.where(low < 0, high - low, (low + high) / 2))
    probe = prober(system)
    required, allowed = np.isin(model.states, present), ~np.isin(model.states, absent)
    signed, found = space.signed & allowed, allowed[None]
    if most_faces != 1:
        least = (
            required
            | signed
            | (_held_by_totals(space, probe, centre, allowed) if is_large(model) else False)
        )
        most = min(most_faces or faces.MAX_FACES, faces.most_faces(n))
        found = faces.invariant_faces(probe, centre, least, allowed, most)
    spread = sampling.irregular((n,), "fed")
    somewhere = centre * np.where(signed, spread, 3**spread)
    own_rates = np.diagonal(probe.rates(somewhere * (1 - np.eye(n))), axis1=1, axis2=2)
    return Region(
        space=space,
        model=model,
        engine=system.engine,
        low=np.where(allowed, low, np.nan),
        high=high,
        signed=signed,
        centre=centre,
        fed=(np.abs(own_rates) > 0).any(axis=0) & ~signed,
        faces=found,
        nudged=faces.needs_nudge(probe, centre, found),
        barren=faces.barren(space, found, signed, centre),
        required=required,
    )
