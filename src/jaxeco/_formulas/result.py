"""The formulas of a model, as SymPy's expressions in the model's own symbols."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from jaxeco._core import InputError
from jaxeco._equilibria.invasion.groups import state_names
from jaxeco._files.drafts import replacing
from jaxeco._files.files import writable
from jaxeco._formulas import claims, draws
from jaxeco._formulas.algebra.field import Expr, Subsystem, is_undecided
from jaxeco._formulas.algebra.rational import sides
from jaxeco._formulas.checking import Check
from jaxeco._formulas.derivation import Derivation, Rest
from jaxeco._formulas.pages import layout, printing


def _written_out(rest: Rest) -> dict[Expr, Expr]:
    """Each present state. One that has no formula stands for itself."""
    solution = rest.solution
    unknowns = dict(zip(solution.unknowns, solution.unknowns, strict=True))
    if solution.root:
        c, b, a = solution.tidy_powers or solution.powers
        root = sympy.Pow(b * b - 4 * a * c, sympy.S.Half, evaluate=False)
        unknowns[solution.unknowns[0]] = (solution.root * root - b) / (2 * a)
    return unknowns | {x: value.xreplace(unknowns) for x, value in solution.closed.items()}


class EquilibriumFormulas:
    """One equilibrium. A state that has no formula is its own symbol, and solves `equations`."""

    def __init__(self, derivation: Derivation, rest: Rest, name: str) -> None:
        self._states, self._rest = derivation.field.states, rest
        self.name = name
        self.present = tuple(x.name for x in rest.solution.present)

    def __repr__(self) -> str:
        return f"<{self.name}, {self._rest.title}>"

    @functools.cached_property
    def _values(self) -> dict[Expr, Expr]:
        return dict.fromkeys(self._states, sympy.S.Zero) | _written_out(self._rest)

    def _whole(self, own: Expr, block: Subsystem | None = None) -> Expr:
        for name, part in reversed(block.parts if block else ()):
            own = own.xreplace({name: part})
        return own.xreplace(self._values)

    def _all(self, conditions: Sequence[Expr], block: Subsystem | None = None) -> Expr:
        both = ([self._whole(side, block) for side in sides(own)] for own in conditions)
        return sympy.And(*(sympy.Gt(a, b, evaluate=a.is_Number and b.is_Number) for a, b in both))

    @property
    def state(self) -> dict[str, Expr]:
        return {x.name: value for x, value in self._values.items()}

    @property
    def equations(self) -> tuple[Expr, ...]:
        own = self._rest.solution
        return () if own.root else tuple(sympy.Eq(k, 0, evaluate=False) for k in own.equations)

    @functools.cached_property
    def exists(self) -> Expr:
        own = self._rest.solution
        unknowns = [x for x in own.unknowns if x.is_positive and not own.root]
        return self._all([*own.exists, *unknowns])

    @functools.cached_property
    def stable(self) -> Expr | None:
        """Given that it exists. None if the Jacobian cannot decide, or this was not finished."""
        blocks = self._rest.blocks
        if blocks is None or self._rest.solution.is_continuum or is_undecided(blocks):
            return None
        return sympy.And(*(self._all(block.stable, block) for block in blocks))

    @property
    def reproduction_number(self) -> Expr | None:
        number = self._rest.number
        return None if number is None else self._whole(number)

    @property
    def invasion_rate(self) -> dict[str, Expr]:
        """Of each absent state that invades alone, or with one other."""
        blocks = (own for own in self._rest.blocks or () if own.rate is not None)
        return {x.name: self._whole(block.rate) for block in blocks for x in block.states}

    @property
    def transcritical(self) -> dict[str, Expr]:
        """Where each absent state begins to invade."""
        blocks = (own for own in self._rest.blocks or () if own.threshold is not None)
        return {
            x.name: self._zero(block.threshold, block) for block in blocks for x in block.states
        }

    @functools.cached_property
    def hopf(self) -> Expr | None:
        """What holds at a Hopf point: an equation, with any inequalities."""
        if self.stable is None:
            return None
        blocks = (own for own in self._rest.blocks or () if own.hopf)
        return sympy.Or(*(self._zero(k.hopf[0], k) & self._all(k.hopf[1:], k) for k in blocks))

    def _zero(self, own: Expr, block: Subsystem) -> Expr:
        return sympy.Eq(*(self._whole(side, block) for side in sides(own)), evaluate=False)


class Formulas:
    """What `jaxeco.formulas` gives. It prints as text, and shows as mathematics in a notebook."""

    def __init__(self, check: Check) -> None:
        self._check, found = check, check.derivation
        self._labels = {rest: f"E{i}" for i, rest in enumerate(found.rests)}
        self.equations: dict[str, Expr] = dict(found.equations)
        self.jacobian: Any = sympy.ImmutableMatrix(found.jacobian)
        self.conserved: dict[str, Expr] = {
            total.name: sum(w * x for w, x in zip(weights, found.field.states, strict=True))
            for weights, total in found.field.totals
        }
        self.symbols: dict[str, Expr] = found.symbols.named | {
            k.name: k for _, k in found.field.totals
        }
        self.equilibria = [EquilibriumFormulas(found, *own) for own in self._labels.items()]
        self.unfinished: tuple[str, ...] = tuple(found.unfinished)
        self.complete = not self.unfinished
        self.checked = (
            f"Each formula was compared with jaxeco's numerical equilibria, eigenvalues and thresholds "
            f"at {check.count} random sets of parameters, within a factor of {draws.WIDEST:g} of the "
            "model's own. Whatever is shown agreed."
            + " The model's own values are special, and the formulas need not hold at them."
            * check.is_own_special
        )

    @property
    def reproduction_number(self) -> Expr | None:
        """At the equilibrium that `jaxeco.reproduction_number` takes; failing that, in the states."""
        found = self._check.derivation
        if rest := found.main_rest():
            return self.equilibria[found.rests.index(rest)].reproduction_number
        return found.number

    def check(
        self,
        claim: str,
        at: str | Sequence[str] | EquilibriumFormulas | None = None,
        *,
        vary: Mapping[str, tuple[float, float]] | None = None,
    ) -> claims.ClaimCheck:
        """Try a claim against the numerical analyses, at random sets of parameters.

        Args:
            claim: Such as "stable if R0 < 1", "exists iff K > m", "never stable" or "S = mu/beta".
            at: The equilibrium: its name, or the states that are present. By default that of R0.
            vary: The only parameters to move, each with its range. By default all move.
        """
        return claims.check(self._check.derivation, self._check.start, claim, self._face(at), vary)

    def _face(self, at: Any) -> tuple[Expr, ...]:
        found = self._check.derivation
        if at is None:
            if rest := found.main_rest():
                return rest.solution.present
            raise InputError(
                "Say which equilibrium the claim is about: at=[the states present] (--at)."
            )
        for own in self.equilibria:
            if at is own or (isinstance(at, str) and at == own.name and at not in self.symbols):
                at = own.present
        names = state_names(found.model, "at", at)
        return tuple(x for x in found.field.states if x.name in names or not x.is_positive)

    @functools.cached_property
    def _lines(self) -> list[printing.PageLine]:
        return layout.lines_of(self._check.derivation, self._labels, self.checked)

    def __repr__(self) -> str:
        return printing.as_text(self._lines)

    def _repr_latex_(self) -> str:
        return printing.for_a_notebook(self._lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a LaTeX document, whose name ends in .tex."""
        with replacing(writable(path, (".tex",))) as draft:
            draft.path.write_text(printing.as_document(self._lines), encoding="utf-8")
