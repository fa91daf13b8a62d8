"""Every formula beside the numerical analyses, at random parameters. What disagrees is withheld."""

import dataclasses
import itertools

import jax
import numpy as np

from jaxeco._core import InputError
from jaxeco._formulas import draws, numbers, points
from jaxeco._formulas.algebra.field import Expr, Subsystem
from jaxeco._formulas.derivation import Derivation, Rest, face_title
from jaxeco._formulas.draws import Columns
from jaxeco._formulas.numbers import Numbers
from jaxeco._formulas.points import Points
from jaxeco._symbolic.sampler import sample
from jaxeco._system.chart.build import own_start
from jaxeco._system.chart.space import StateSpace

# The formulas are worked out at the first number of sets. The numbers are then found at the second
# number of them, and at the third for each case of each equilibrium.
_SCREENED, _CHECKED, _EACH_CASE = 3000, 96, 8
# Two values agree within this share; a rate is zero within that share of its terms.
_SAME, _AT_REST = 1e-5, 1e-7
# A set is too near a boundary to tell anything if a change of this share alters its case.
_NUDGE = 1e-7


@dataclasses.dataclass(eq=False)
class Check:
    derivation: Derivation
    # The start that fixes the totals.
    start: np.ndarray
    columns: Columns
    # Whether nothing could be checked at the model's own values.
    is_own_special: bool = False

    @classmethod
    def of(cls, derivation: Derivation, space: StateSpace) -> "Check":
        start = dict(zip(space.model.states, own_start(space.model, space.laws), strict=True))
        start = derivation.model.start | start
        y = np.array([start.get(x.name, 0.0) for x in derivation.field.states])
        return cls(
            derivation, y, draws.around(derivation.symbols, derivation.field.shares, _SCREENED)
        )

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values()), [0]))

    def sets(self, nudge: float = 0.0) -> Points:
        signs = np.random.default_rng(1).uniform(-1, 1, len(self.columns))
        moved = {
            k: v * (1 + nudge * own)
            for (k, v), own in zip(self.columns.items(), signs, strict=True)
        }
        return numbers.sets_of(self.derivation, moved, self.start)

    def run(self) -> None:
        with np.errstate(all="ignore"):
            self.columns = draws.rows_of(self.columns, self._telling_rows())
            if not self._rates_agree():
                raise InputError(
                    f"The rates of {self.derivation.model.name} are not one formula for all positive "
                    "states and parameters, so formulas does not take it. Use jaxeco.equilibria."
                )
            found = numbers.search(self.derivation, self.columns)
            own = found.row == 0
            is_flat = ~found.is_singular & ~found.is_clear
            self.is_own_special = bool(
                is_flat[own].any()
                and not own.all()
                and is_flat[~own].mean() < is_flat[own].mean() / 2
            )
            for present in list(self.derivation.faces):
                self._face(present, found)
            self._number(found)

    def _cases(self, rest: Rest, sets: Points) -> tuple[Points, np.ndarray]:
        """Its points, and a code for which of its conditions each meets; 0 if it does not exist."""
        own = points.solved(rest.solution, sets, self.derivation.field.states)
        stable = [
            own.stable(block) * 2 ** (k + 1) for k, block in enumerate((rest.blocks or [])[:40])
        ]
        return own, own.exist(rest.solution) * (1 + sum(stable))

    def _telling_rows(self) -> np.ndarray:
        sets, rows = self.sets(), [np.arange(min(_CHECKED, self.count))]
        for rest in (own for own in self.derivation.rests if points.is_explicit(own.solution)):
            own, cases = self._cases(rest, sets)
            rows += [own.row[cases == case][:_EACH_CASE] for case in np.unique(cases)]
        return np.unique(np.concatenate(rows))

    def _rates_agree(self) -> bool:
        """And the Jacobian."""
        derivation, model = self.derivation, self.derivation.model
        sets, states = self.sets(), [derivation.symbols.named[k] for k in model.states]
        y = np.random.default_rng(2).uniform(0.2, 0.9, (self.count, len(states)))
        sets.known.update(zip(states, y.T, strict=True))
        varied = draws.as_parameters(model, self.columns)
        rates, terms = sample(model, varied, y)
        slopes = jax.jit(jax.vmap(lambda p, x: model.with_params(p).jacobian(0.0, x)))(varied, y)
        own = sets.states(tuple(derivation.jacobian)).reshape(slopes.shape)
        room = _AT_REST * (np.abs(slopes) + terms[..., None])
        return not (
            (
                np.abs(sets.states(tuple(derivation.equations.values())) - rates) > _AT_REST * terms
            ).any()
            or (np.abs(own - slopes) > room).any()
        )

    def _is_at_rest(self, own: Points) -> np.ndarray:
        model, states = self.derivation.model, self.derivation.field.states
        places = [model.states.index(x.name) for x in states]
        y = np.zeros((len(own.row), len(model.states)))
        y[:, places] = own.states(states)
        if not len(y):
            return np.zeros(0, bool)
        rates, terms = sample(
            model, draws.as_parameters(model, draws.rows_of(self.columns, own.row)), y
        )
        return ~np.any((np.abs(rates) > _AT_REST * terms)[:, places], axis=1)

    def _is_firm(self, rests: list[Rest]) -> np.ndarray:
        """The sets at which rounding, or a boundary close by, cannot be the cause of a difference."""
        is_firm, states = np.ones(self.count, bool), self.derivation.field.states
        for rest in (own for own in rests if points.is_explicit(own.solution)):
            figures = []
            for nudge in (0, 1e-14, _NUDGE, -_NUDGE):
                own, cases = self._cases(rest, self.sets(nudge))
                sizes = np.log(np.abs(own.states(states)) + 1e-300).sum(axis=1)
                figures.append(
                    [
                        np.bincount(own.row, np.where(cases, k, 0), self.count)
                        for k in (cases, sizes)
                    ]
                )
            cases, sizes = np.swapaxes(figures, 0, 1)
            is_firm &= (cases == cases[0]).all(axis=0) & (
                np.abs(sizes[1] - sizes[0]) < _AT_REST / 100
            )
        return is_firm

    def _face(self, present: tuple[Expr, ...], found: Numbers) -> None:
        derivation, states = self.derivation, self.derivation.field.states
        rests = [rest for rest in derivation.rests if rest.solution.present == present]
        is_firm = self._is_firm(rests) & found.is_searched
        is_firm[0] &= not self.is_own_special
        rows = np.flatnonzero(found.on(derivation, present) & is_firm[found.row])
        matches, wrong = {}, []
        for rest in rests:
            solution, own = rest.solution, self.sets()
            if points.is_explicit(solution):
                own = points.solved(solution, own, states)
                own = own.take(own.exist(solution) & is_firm[own.row])
                wrong += own.row[~self._is_at_rest(own)].tolist()
            # A polynomial's close roots are better told apart by the rates themselves.
            if solution.unknowns and not solution.root:
                unknowns = {x: found.y[rows, states.index(x)] for x in solution.unknowns}
                own = points.completed(
                    solution, self.sets().take(found.row[rows]), unknowns, states
                )
                own = own.take(own.exist(solution) & self._solves(own, solution.equations))
            y, theirs = own.states(states)[:, None], found.y[rows]
            is_near = np.abs(y - theirs) <= _SAME * np.abs(theirs) + 1e-11 * np.abs(y).max(
                axis=2, keepdims=True
            )
            mine, same = np.nonzero(is_near.all(axis=2) & (own.row[:, None] == found.row[rows]))
            matches[rest] = own.take(mine), rows[same]
        is_missed = ~np.isin(rows, np.concatenate([[], *(same for _, same in matches.values())]))
        wrong += found.row[rows[is_missed & found.is_clear[rows]]].tolist()
        if wrong:
            derivation.faces.remove(present)
            derivation.rests = [rest for rest in derivation.rests if rest not in rests]
            return self._withhold(f"The equilibria {face_title(present)}", wrong)
        for rest, (own, same) in matches.items():
            self._rest(rest, own, same, found)
        for rest in rests:
            twins = [k for k in rests if k.solution.closed is rest.solution.closed]
            if any(own.blocks is None for own in twins):
                rest.blocks = None
            elif not any(own.seen for own in twins):
                why = "it was not found at any of the sets, so they could not be checked"
                derivation.unfinished.append(f"The conditions {rest.title}: {why}.")
                rest.blocks = None
        return None

    def _solves(self, own: Points, equations: tuple[Expr, ...]) -> np.ndarray:
        terms = [
            np.array([own.of(k) for k in equation.as_ordered_terms()]) for equation in equations
        ]
        solved = (np.abs(k.sum(axis=0)) <= _SAME * np.abs(k).sum(axis=0) for k in terms)
        return np.all([np.ones(len(own.row), bool), *solved], axis=0)

    def _rest(self, rest: Rest, own: Points, same: np.ndarray, found: Numbers) -> None:
        if not len(same):
            rest.number = None
            return
        rest.seen, first = len(np.unique(own.row)), own.take(np.array([own.row.argmin()]))
        rest.sample = {symbol: first.of(symbol)[0] for symbol in list(first.known)}
        rest.own_number = float(found.number[same[own.row.argmin()]]) if 0 in own.row else np.nan
        if rest.number is not None and len(
            wrong := own.row[_differ(own.of(rest.number), found.number[same])]
        ):
            rest.number = None
            self._withhold(f"The reproduction number {rest.title}", wrong.tolist())
        if rest.blocks is None:
            return
        is_wrong = np.any([self._block_is_wrong(k, own, same, found) for k in rest.blocks], axis=0)
        if not rest.solution.is_continuum:
            stable = np.all([np.ones(len(same), bool), *map(own.stable, rest.blocks)], axis=0)
            is_wrong |= (stable != found.stable[same]) & found.is_clear[same]
        infected = {*self.derivation.infected}
        groups = (k for k in rest.blocks if k.is_absent and {x.name for x in k.states} <= infected)
        resists = np.all([np.ones(len(same), bool), *map(own.stable, groups)], axis=0)
        others = (k for k in rest.blocks if not {x.name for x in k.states} <= infected)
        rest.is_settled = all(first.stable(k)[0] for k in others)
        rest.number_decides = bool((resists == (found.number[same] < 1)).all())
        if np.any(is_wrong):
            rest.blocks = None
            self._withhold(f"The stability {rest.title}", own.row[is_wrong].tolist())

    def _block_is_wrong(
        self, block: Subsystem, own: Points, same: np.ndarray, found: Numbers
    ) -> np.ndarray:
        """By the eigenvalues of its matrix, each of which must be one of the equilibrium's."""
        n, whole = len(block.states), found.eigenvalues[same]
        values = np.linalg.eigvals(np.nan_to_num(own.states(tuple(block.matrix))).reshape(-1, n, n))
        size = np.abs(whole).max(axis=1)
        gaps = np.abs(values[:, :, None] - whole[:, None]).min(axis=2)
        is_wrong = (gaps > 100 * _SAME * np.abs(values) + _SAME * size[:, None]).any(axis=1)
        leading = np.real(values).max(axis=1)
        is_clear = np.abs(np.real(values)).min(axis=1) > _SAME * size
        is_wrong |= is_clear & (own.stable(block) != (leading < 0))
        if block.rate is not None:
            theirs = found.invasion_rate[same, self.derivation.field.states.index(block.states[0])]
            is_wrong |= np.abs(own.of(block.rate) - theirs) > _SAME * size
        if block.threshold is not None:
            is_wrong |= is_clear & (
                (own.of(block.threshold) > 0) != (np.real(np.prod(-values, axis=1)) > 0)
            )
        if block.hopf:
            # Orlando's formula: the last determinant but one is the product of these sums.
            sums = np.array(
                [-(values[:, i] + values[:, j]) for i, j in itertools.combinations(range(n), 2)]
            )
            is_clear &= (np.abs(sums) > _SAME * size).all(axis=0)
            is_wrong |= is_clear & ((own.of(block.hopf[0]) > 0) != (np.real(sums.prod(axis=0)) > 0))
        return (
            is_wrong & ~found.is_singular[same] & found.is_clear[same]
            | is_wrong & ~found.is_isolated[same]
        )

    def _number(self, found: Numbers) -> None:
        """The one in the uninfected states."""
        derivation, rows = self.derivation, np.flatnonzero(np.isfinite(found.number))
        if derivation.number is None:
            return
        own = self.sets().take(found.row[rows])
        own.known.update(zip(derivation.field.states, found.y[rows].T, strict=True))
        if len(wrong := own.row[_differ(own.of(derivation.number), found.number[rows])]):
            self._withhold("The reproduction number", wrong.tolist())
        elif not len(rows):
            derivation.unfinished.append(
                "The reproduction number: there is no equilibrium to check it at."
            )
        if len(wrong) or not len(rows):
            derivation.number = None

    def _withhold(self, what: str, rows: list[int]) -> None:
        self.is_own_special |= 0 in rows
        count = len(set(rows))
        self.derivation.unfinished.append(
            f"{what}: withheld, since the formulas and the numbers differ at {count} of {self.count} sets."
        )


def _differ(mine: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.abs(mine - theirs) > _SAME * np.abs(theirs) + 1e-12
