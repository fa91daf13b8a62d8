"""All the algebra for one model, a part at a time, with a list of the parts that were not finished."""

import dataclasses
import itertools
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
import sympy

from jaxeco._core.members import bind
from jaxeco._core.model import Model
from jaxeco._core.progress import report_progress
from jaxeco._equilibria.find.faces import TooManyFacesError
from jaxeco._equilibria.find.region import region_of
from jaxeco._equilibria.invasion.split import Split, new_cases
from jaxeco._formulas import draws
from jaxeco._formulas.algebra import elimination, generations, stability
from jaxeco._formulas.algebra.field import Expr, Solution, Subsystem, TooLongError, VectorField
from jaxeco._formulas.symbols import ModelSymbols, number
from jaxeco._formulas.worker import Worker
from jaxeco._system.chart.laws import plainest
from jaxeco._system.system import System

MOST_FACES = 64
# Once so many parts have run out of time, the rest are not tried.
_MOST_TIMED_OUT = 4


@dataclasses.dataclass(eq=False)
class Rest:
    """`blocks` is None if its stability is not known."""

    solution: Solution
    blocks: list[Subsystem] | None = None
    is_singular: bool = False
    # As `generations.number_at` gives them.
    number: Expr | None = None
    starred_number: Expr | None = None
    crossing: Expr | None = None
    # What the check saw: at how many sets it exists; its symbols' values at one; its number at the
    # model's own; and whether that is below 1 just where the infected cannot invade.
    seen: int = 0
    sample: dict[Expr, float] = dataclasses.field(default_factory=dict)
    own_number: float = np.nan
    number_decides: bool = False
    # Whether it is stable at that one set, so long as no infected arrive.
    is_settled: bool = False

    @property
    def title(self) -> str:
        return face_title(self.solution.present)


def face_title(present: tuple[Expr, ...]) -> str:
    return f"with {', '.join(x.name for x in present) or 'nothing'} present"


@dataclasses.dataclass(eq=False)
class Derivation:
    symbols: ModelSymbols
    field: VectorField
    # With the tallies.
    equations: dict[str, Expr]
    jacobian: Any
    infected: tuple[str, ...]
    new_infections: Any
    # In the uninfected states.
    number: Expr | None = None
    rests: list[Rest] = dataclasses.field(default_factory=list)
    # Those on which every equilibrium is listed.
    faces: list[tuple[Expr, ...]] = dataclasses.field(default_factory=list)
    unfinished: list[str] = dataclasses.field(default_factory=list)
    # The numerical reproduction number at the model's own parameters.
    own_number: float = np.nan
    _timed_out: int = 0

    @property
    def model(self) -> Model:
        return self.symbols.model

    @property
    def parameters(self) -> list[Expr]:
        """Those that the rates read."""
        read = set().union(*(rate.free_symbols for rate in self.equations.values()))
        return [own for k in self.symbols.values if (own := self.symbols.named[k]) in read]

    def main_rest(self) -> Rest | None:
        """The uninfected one with the model's own number; or else a stable one with many residents."""
        rests = [
            rest
            for rest in self.rests
            if rest.number is not None and not rest.solution.is_continuum
        ]
        same = [rest for rest in rests if np.isclose(rest.own_number, self.own_number, rtol=1e-6)]
        return max(
            same or rests,
            default=None,
            key=lambda k: (
                k.number != 0,
                np.isfinite(k.own_number),
                k.is_settled,
                len(k.solution.present),
            ),
        )

    def attempt(
        self, what: str, worker: Worker, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        """Its value, or `...` if it was not finished."""
        try:
            if self._timed_out >= _MOST_TIMED_OUT:
                raise TooLongError("earlier parts used up the time")
            return worker(function, *arguments)
        except TooLongError as error:
            self._timed_out += "seconds" in str(error)
            if (reason := f"{what}: {error}.") not in self.unfinished:
                self.unfinished.append(reason)
            return ...


def unused(wanted: str, taken: Container[str]) -> str:
    return next(own for k in itertools.count() if (own := wanted + "'" * k) not in taken)


def derive(
    system: System,
    ties: Mapping[str, str | None],
    infected: tuple[str, ...],
    new_infections: Any,
    worker: Worker,
) -> Derivation:
    model = system.space.members.model
    signed = frozenset(np.compress(system.space.whole.signed, model.states).tolist())
    symbols = ModelSymbols(model, signed, ties)
    whole = dict(zip(model.states, symbols.rates(model), strict=True))
    shares = symbols.shares(list(whole.values()))
    # The chart is that of parameters which are special in no way but their ties.
    general = draws.with_values(model, draws.general(symbols, shares))
    system = System.on(System.of(bind(general, None, parameters_only=True)).space, system.engine)
    own = system.space.model
    field = VectorField(
        tuple(symbols.named[k] for k in own.states), tuple(symbols.rates(own)), shares
    )
    jacobian = sympy.Matrix(list(whole.values())).jacobian([symbols.named[k] for k in model.states])
    found = Derivation(symbols, field, whole, jacobian, infected, new_infections)
    has_totals = _add_totals(found, system, worker)
    if infected:
        _add_number(found, own, worker)
    faces = _faces(found, system) if has_totals else []
    for done, present in enumerate(faces):
        report_progress(done, len(faces))
        _add_face(found, present, worker)
    return found


def _add_totals(found: Derivation, system: System, worker: Worker) -> bool:
    laws, rows = system.space.laws, []
    for law in laws:
        own = found.field, tuple(map(number, law.weights))
        rows.append(found.attempt("The conserved totals", worker, generations.conserved, *own))
    if None in rows:
        found.unfinished.append(
            "The conserved totals: one holds for these values of the parameters only."
        )
    if None in rows or ... in rows:
        return False
    rows = (sympy.Matrix(plainest(laws).astype(int)) * sympy.Matrix(rows)).tolist() if rows else []
    names = ["N"] if len(rows) == 1 else [f"N_{k + 1}" for k in range(len(rows))]
    totals = []
    for name, weights, law in zip(names, rows, laws, strict=True):
        is_positive = min(law.weights) >= 0 and not system.signed[np.flatnonzero(law.weights)].any()
        sign = {"positive": True} if is_positive else {"real": True}
        totals.append((tuple(weights), sympy.Symbol(unused(name, found.symbols.named), **sign)))
    found.field = dataclasses.replace(found.field, totals=tuple(totals))
    return True


def _add_number(found: Derivation, model: Model, worker: Worker) -> None:
    places = tuple(map(model.states.index, found.infected))
    cases, new = (
        new_cases(Split.of(model, places, found.new_infections), model._equations),
        sympy.zeros(len(places)),
    )
    slopes = found.symbols.expressions(model, [slope for *_, slope in cases])
    named, values = found.symbols.named, found.symbols.values
    negative = {named[k]: -sympy.Dummy(positive=True) for k, value in values.items() if value < 0}
    for (row, column, _), slope in zip(cases, slopes, strict=True):
        # A process that can only be a loss makes no cases, nor does one with a negative constant.
        if worker(generations.may_be_gain, found.field, slope.xreplace(negative)):
            new[row, column] += slope
    own = found.field, tuple(found.symbols.named[k] for k in found.infected), new
    value = found.attempt("The reproduction number", worker, generations.reproduction_number, *own)
    found.number = None if value is ... else value


def _faces(found: Derivation, system: System) -> list[tuple[Expr, ...]]:
    try:
        faces = region_of(system, most_faces=MOST_FACES).faces
    except TooManyFacesError:
        found.unfinished.append(f"The equilibria: states can be absent in over {MOST_FACES} ways.")
        if not found.infected:
            return []
        try:
            faces = region_of(system, absent=found.infected, most_faces=MOST_FACES).faces
        except TooManyFacesError:
            return []
    return [tuple(itertools.compress(found.field.states, face)) for face in faces]


def _add_face(found: Derivation, present: tuple[Expr, ...], worker: Worker) -> None:
    field, title = found.field, face_title(present)
    solutions = found.attempt(
        f"The equilibria {title}", worker, elimination.equilibria, field, present
    )
    if solutions is ...:
        return
    found.faces.append(present)
    blocks = None
    for solution in solutions:
        # The two roots of a quadratic have the same conditions, in their own states.
        if (
            solution.root >= 0
            or solution is solutions[0]
            or found.rests[-1].solution.closed is not solution.closed
        ):
            blocks = found.attempt(
                f"The stability {title}", worker, stability.blocks, field, solution
            )
        rest = Rest(solution, None if blocks is ... else blocks, blocks is None)
        if (
            found.number is not None
            and not rest.is_singular
            and not {x.name for x in present} & {*found.infected}
        ):
            own = generations.number_at, field, found.number, solution
            value = found.attempt(f"The reproduction number {title}", worker, *own)
            if value not in (..., None):
                rest.number, rest.starred_number, rest.crossing = value
        found.rests.append(rest)
