"""A user's own claim about an equilibrium, tried against the numerical analyses."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeco._core import InputError, checks
from jaxeco._core.model import require_parameter
from jaxeco._files.equations.changes import parse_formula
from jaxeco._formulas import draws, numbers
from jaxeco._formulas.algebra.field import Expr
from jaxeco._formulas.derivation import Derivation
from jaxeco._formulas.draws import Columns

_SETS, _EACH_NAMED = 512, 48
# A condition is not tried so near to its boundary that a change of this share would turn it.
_NEAR = 1e-6
_SAME = 1e-5
_CLAIM = re.compile(
    r"(?:it\s+)?(?:is\s+)?(?P<always>always\s+|never\s+)?(?P<what>stable|unstable|exists)"
    r"(?:\s+(?P<how>if\s+and\s+only\s+if|iff|only\s+if|if|when)\s+(?P<condition>.+))?",
    re.IGNORECASE | re.DOTALL,
)
_FORMS = '"stable if R0 < 1", "exists iff K > m", "unstable only if c > 2", "never stable" or "S = mu/beta"'


@dataclasses.dataclass(frozen=True)
class ClaimCheck:
    """`holds` is None if no set of parameters put the claim to a test."""

    claim: str
    holds: bool | None
    tested: int
    # The parameters of the failing set that is nearest to the model's own, and the equilibrium there.
    counterexample: dict[str, float] | None = None
    state: dict[str, float] | None = None
    # What happens there.
    finding: str = ""

    def __bool__(self) -> bool:
        return bool(self.holds)

    def __str__(self) -> str:
        if self.holds is None:
            return f"{self.claim}: not tested, since no set of parameters met its premise."
        if self.holds:
            return f"{self.claim}: held at all {self.tested} sets that test it. That is no proof."
        return f"{self.claim}: false. {self.finding}"


def check(
    derivation: Derivation, start: np.ndarray, claim: Any, present: tuple[Expr, ...], vary: Any
) -> ClaimCheck:
    if not isinstance(claim, str):
        raise InputError(f"A claim is text, such as {_FORMS}; not {claim!r}.")
    stated = _CLAIM.fullmatch(text := claim.strip().rstrip("."))
    sides = [stated["condition"] or "1"] if stated else re.split(r"(?<![<>!=])==?(?!=)", text)
    if (not stated and len(sides) != 2) or (stated and stated["always"] and stated["how"]):
        raise InputError(f"Cannot read the claim {claim!r}. Write it as {_FORMS}.")
    extra = ["R0"] * (derivation.number is not None and "R0" not in derivation.symbols.named)
    extra += [total.name for _, total in derivation.field.totals]
    if re.search(r"\bR0\b", text) and "R0" not in (*extra, *derivation.symbols.named):
        raise InputError("The claim reads R0, which needs infected=[...] (--infected).")
    programs = [parse_formula(side, derivation.model, extra) for side in sides]
    columns = _sets(derivation, text, vary)
    trial = _Trial(derivation, start, columns, present, extra)
    with np.errstate(all="ignore"):
        is_test, fails, words = (
            trial.of_statement(stated, programs[0]) if stated else trial.of_values(*programs)
        )
    if not fails.any():
        tested = len(np.unique(trial.row[is_test]))
        return ClaimCheck(text, True if tested else None, tested)
    return trial.refutation(text, is_test, fails, words)


def _sets(derivation: Derivation, text: str, vary: Any) -> Columns:
    symbols, shares = derivation.symbols, derivation.field.shares
    if vary is None:
        named = [k for k in dict.fromkeys(re.findall(r"\w+", text)) if k in symbols.values][:8]
        parts = [draws.around(symbols, shares, _SETS)]
        parts += [draws.around(symbols, shares, _EACH_NAMED, [name]) for name in named]
        return {name: np.concatenate([part[name] for part in parts]) for name in symbols.values}
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            f"vary must map parameters to their ranges, as in {{'c': (0.1, 0.2)}}; not {vary!r}."
        )
    rng, columns = np.random.default_rng(0), draws.around(symbols, shares, _SETS, [])
    for name, ends in vary.items():
        if name not in symbols.values:
            require_parameter(derivation.model, name)
            raise InputError(f"{name} is an array. Name one of its entries.")
        columns[name] = rng.uniform(*checks.interval(name, ends), _SETS)
    return columns


class _Trial:
    """Over cases: each equilibrium on the face, and each set that has none there."""

    def __init__(
        self,
        derivation: Derivation,
        start: np.ndarray,
        columns: Columns,
        present: tuple[Expr, ...],
        extra: list[str],
    ) -> None:
        self.derivation, self.columns, self.extra = derivation, columns, extra
        found = numbers.search(derivation, columns)
        own = np.flatnonzero(found.on(derivation, present))
        empty = np.setdiff1d(np.flatnonzero(found.is_searched), found.row[own])
        self.row = np.append(found.row[own], empty)
        self.exists = np.arange(len(self.row)) < len(own)

        def padded(values: np.ndarray, blank: Any) -> np.ndarray:
            return np.concatenate([values[own], np.full((len(empty), *values.shape[1:]), blank)])

        self.y, self.stable = padded(found.y, np.nan), padded(found.stable, False)
        self.is_clear = padded(found.is_clear & ~found.is_singular, False)
        sets = numbers.sets_of(derivation, columns, start).take(self.row)
        self.values = {total.name: sets.of(total) for _, total in derivation.field.totals}
        if "R0" in extra:
            elsewhere = derivation.main_rest()
            self.values["R0"] = padded(found.number, np.nan)
            if elsewhere and {x.name for x in present} & {*derivation.infected}:
                # That of the equilibrium without infection.
                theirs, each = (
                    found.on(derivation, elsewhere.solution.present),
                    np.full(len(found.is_searched), np.nan),
                )
                each[found.row[theirs]] = found.number[theirs]
                self.values["R0"] = each[self.row]

    def value(self, program: Any, nudge: float = 0.0) -> np.ndarray:
        model, rng = self.derivation.model, np.random.default_rng(0)
        params = draws.as_parameters(model, draws.rows_of(self.columns, self.row)) | self.values
        y = np.full((len(self.row), len(model.states)), np.nan)
        y[:, [model.states.index(x.name) for x in self.derivation.field.states]] = self.y
        moved = jax.tree.map(lambda v: v * (1 + nudge * rng.uniform(0.2, 1)), (y, params))
        return np.asarray(jax.vmap(lambda y, p: program(0.0, y, p))(*moved), float)

    def of_statement(self, stated: re.Match[str], program: Any) -> tuple[np.ndarray, ...]:
        what, how = stated["what"].lower(), " ".join((stated["how"] or "if").lower().split())
        is_so = {"exists": self.exists, "stable": self.stable, "unstable": ~self.stable}[what]
        is_so = ~is_so if (stated["always"] or "").lower().startswith("never") else is_so
        values = np.array([self.value(program, own) for own in (0, _NEAR, -_NEAR)]) != 0
        is_known = (values == values[0]).all(axis=0) & (self.is_clear | (what == "exists"))
        read = set(re.findall(r"\w+", stated["condition"] or ""))
        if "R0" in read.intersection(self.values):
            is_known &= np.isfinite(self.values["R0"])
        if read.intersection(self.derivation.model.states):
            is_known &= self.exists
        forward, backward = how != "only if", how not in ("if", "when")
        is_test = is_known & ((values[0] & forward) | (is_so & backward) | (forward and backward))
        words = np.where(
            self.exists,
            np.where(self.stable, "it is stable", "it is unstable"),
            "it does not exist",
        )
        words = np.where(self.exists & (what == "exists"), "it exists", words)
        if stated["how"]:
            words = np.char.add(
                words,
                np.where(values[0], ", though the condition holds", ", though the condition fails"),
            )
        return is_test, is_test & (values[0] != is_so), words

    def of_values(self, left: Any, right: Any) -> tuple[np.ndarray, ...]:
        one, other = self.value(left), self.value(right)
        is_test = self.exists & np.isfinite(one)
        fails = is_test & ~(np.abs(one - other) <= _SAME * np.maximum(np.abs(one), np.abs(other)))
        return (
            is_test,
            fails,
            np.array(
                [f"the sides are {a:.6g} and {b:.6g}" for a, b in zip(one, other, strict=True)]
            ),
        )

    def refutation(
        self, text: str, is_test: np.ndarray, fails: np.ndarray, words: np.ndarray
    ) -> ClaimCheck:
        own = self.derivation.symbols.values
        changes = np.array(
            [
                np.abs(self.columns[k] - v) / (np.abs(self.columns[k]) + abs(v) + 1e-300)
                for k, v in own.items()
            ]
        )
        changes = changes.reshape(len(own), -1 if own else 1)
        distance = ((changes > 0).sum(axis=0) + changes.sum(axis=0))[self.row]
        case = np.flatnonzero(fails)[distance[fails].argmin()]
        params = {name: float(column[self.row[case]]) for name, column in self.columns.items()}
        moved = ", ".join(f"{k}={v:.6g}" for k, v in params.items() if v != own[k])
        states = (x.name for x in self.derivation.field.states)
        state = dict(zip(states, self.y[case].tolist(), strict=True)) if self.exists[case] else None
        tested, failed = (len(np.unique(self.row[k])) for k in (is_test, fails))
        where = moved or "the model's own parameters"
        finding = f"At {where}, {words[case]}. It fails at {failed} of {tested} sets."
        return ClaimCheck(text, False, tested, params, state, finding)
