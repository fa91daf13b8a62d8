"""What the page of formulas says, and in what order. Long parts are given names."""

import itertools
from collections.abc import Sequence
from typing import Any

import sympy

from jaxeco._core.model import title
from jaxeco._files.equations.tree import Call, Chain, Definition, Name, Number
from jaxeco._formulas.algebra.field import Expr, Solution, Subsystem, is_undecided
from jaxeco._formulas.algebra.rational import grouped, length, sides
from jaxeco._formulas.algebra.signs import NEUTRAL, NEVER
from jaxeco._formulas.derivation import Derivation, Rest, unused
from jaxeco._formulas.pages.names import STAR, parts_of_name
from jaxeco._formulas.pages.printing import PageLine
from jaxeco._formulas.pages.trees import Writer

# A longer sum within a product gets a name. A number that is not short may be given in the states.
_LONG_SUM, _SHORT = 20, 16
_DEGREES = {2: "quadratic", 3: "cubic", 4: "quartic"}


def lines_of(derivation: Derivation, labels: dict[Rest, str], checked: str) -> list[PageLine]:
    return _Page(derivation, labels).whole(checked)


def _listed(items: Sequence[Any]) -> list[Any]:
    words = [", "] * (len(items) - 2) + [" and "] * (len(items) > 1)
    return [own for pair in itertools.zip_longest(items, words) for own in pair if own is not None]


class _Page:
    def __init__(self, derivation: Derivation, labels: dict[Rest, str]) -> None:
        self.found, self.labels, self.lines = derivation, labels, list[PageLine]()
        named, totals = derivation.symbols.named, [own for _, own in derivation.field.totals]
        states = [named[name] for name in derivation.model.states]
        order = [*(own for own in named.values() if own not in states), *totals, *states]
        self.names = {symbol: symbol.name for symbol in order}
        self.writer = Writer(self.names)
        taken = {parts_of_name(name)[0] for name in self.names.values()}

        def letter(choices: str) -> str:
            taken.add(
                own := next((k for k in choices if k not in taken), unused(choices[0], taken))
            )
            return own

        self.letters = {
            role: letter(own)
            for role, own in (("J", "JM"), ("a", "acpqu"), ("b", "bmjw"), ("C", "CABQU"))
        }
        self.part_count = itertools.count(1)
        # Each reproduction number that has been named, with what has the sign of that less 1.
        self.numbers: dict[Rest, Expr] = {}

    def say(self, *parts: Any, kind: str = "") -> None:
        self.lines.append(PageLine(parts, kind))

    def symbol(self, name: str) -> Expr:
        self.names[own := sympy.Dummy(real=True)] = unused(name, {*self.found.symbols.named})
        return own

    def words(self, states: Sequence[Expr]) -> list[Any]:
        return _listed([Name(x.name) for x in states])

    def formula(self, left: Expr, sign: str, right: Expr, *after: Any) -> None:
        parts: dict[Expr, Expr] = {}
        left, right = (self._with_parts(own, parts, False) for own in (left, right))
        self.say(self.writer.relation(left, sign, right), *after, kind="formula")
        for part, name in parts.items():
            self.say("where ", self.writer.relation(name, "==", part), kind="formula")

    def _with_parts(self, whole: Expr, parts: dict[Expr, Expr], is_within: bool) -> Expr:
        if length(whole) <= _LONG_SUM or not (whole.is_Add or whole.is_Mul or whole.is_Pow):
            return whole
        own = whole.func(*(self._with_parts(k, parts, not whole.is_Add) for k in whole.args))
        if is_within and own.is_Add and length(own) > _LONG_SUM:
            own = parts.setdefault(own, self.symbol(f"{self.letters['C']}_{next(self.part_count)}"))
        return own

    def whole(self, checked: str) -> list[PageLine]:
        found = self.found
        self.say(title(found.model), kind="title")
        self._equations()
        self._numbers()
        for rest in found.rests:
            siblings = [k for k in found.rests if k.solution.closed is rest.solution.closed]
            if rest is siblings[0]:
                self._rest(siblings)
        self.writer = Writer(self.names)
        self.say("The Jacobian", kind="heading")
        self.say(
            "Its rows and columns are those of ", *_listed([*map(Name, found.model.states)]), "."
        )
        for (i, j), entry in sorted(found.jacobian.todok().items()):
            self.formula(self.symbol(f"{self.letters['J']}_{i + 1},{j + 1}"), "==", entry)
        self.say("How this was checked", kind="heading")
        self.say(checked)
        for text in found.unfinished:
            self.say(f"Not finished. {text}")
        return self.lines

    def _equations(self) -> None:
        found, field = self.found, self.found.field
        for name, rate in found.equations.items():
            self.say(Definition(name, self.writer.tree(rate)), kind="rate")
        signed = [own for own in found.parameters if not own.is_positive]
        self.say(
            "Parameters are positive",
            *([", apart from ", *self.words(signed)] if signed else []),
            ".",
        )
        if field.shares:
            self.say(*self.words(field.shares), " cannot exceed 1.")
        for name, tie in found.symbols.ties.items():
            self.say(
                Name(name), " is held at ", "0" if tie is None else Name(tie), ", as in the model."
            )
        if tallies := [
            Name(k) for k in found.model.states if found.symbols.named[k] not in field.states
        ]:
            self.say(
                "No rate reads ", *_listed(tallies), ", so what follows is about the other states."
            )
        if field.totals:
            self.say(
                "These totals are conserved:" if field.totals[1:] else "This total is conserved:"
            )
        for weights, total in field.totals:
            self.formula(
                total, "==", sum(w * x for w, x in zip(weights, field.states, strict=True))
            )

    def _numbers(self) -> None:
        found = self.found
        if found.number is None:
            return
        self.say("The reproduction number", kind="heading")
        infected = _listed([*map(Name, found.infected)])
        self.say("For ", *infected, ", at an equilibrium without them, it is")
        own = [rest for rest in found.rests if rest.number not in (None, 0)]
        if not any(rest.number == found.number for rest in own):
            self.formula(self.symbol("R_0"), "==", found.number)
        for rest in own:
            index = f",{self.labels[rest][1:]}" * (len(own) > 1)
            self.numbers[rest] = self.symbol(f"R_0{index}")
            self.writer = self._writer_at(rest)
            value = min(rest.number, rest.starred_number, key=lambda k: max(length(k), _SHORT))
            self.formula(self.numbers[rest], "==", value, " at ", Name(self.labels[rest]))

    def _writer_at(self, rest: Rest) -> Writer:
        stars = {x: x.name + STAR for x in self.found.field.states}
        return Writer(_Starred(self.names, stars), rest.sample)

    def _rest(self, siblings: list[Rest]) -> None:
        rest, states = siblings[0], self.found.field.states
        solution, self.writer = rest.solution, self._writer_at(max(siblings, key=lambda k: k.seen))
        labels = _listed([Name(self.labels[own]) for own in siblings])
        present = self.words(solution.present) or ["nothing"]
        self.say(
            *labels,
            ": ",
            *(["every state"] if solution.present == states else present),
            " present",
            kind="heading",
        )
        self._unknowns(solution, [own.solution.root for own in siblings])
        for x, value in solution.steps.items():
            self.formula(x, "==", value)
        self._existence(solution, len(siblings))
        if rest.is_singular:
            self.say("The rates have no Jacobian there, so eigenvalues cannot give its stability.")
        elif rest.blocks is not None:
            self._stability(rest, rest.blocks)

    def _unknowns(self, solution: Solution, roots: list[int]) -> None:
        unknowns = _listed([self.writer.tree(x) for x in solution.unknowns])
        if solution.is_continuum:
            self.say("These form a continuum, along which ", *unknowns, " can vary.")
        if not solution.equations:
            return
        if not solution.tidy_powers:
            degree = len(solution.powers) - 1
            kind = _DEGREES.get(degree, f"polynomial of degree {degree}")
            how = f", which is a {kind} once the other states are put in" * (
                degree > 1 and bool(solution.steps)
            )
            self.say(
                *unknowns, f" must solve{' these' if solution.balances[1:] else ' this'}{how}:"
            )
            for own in solution.balances:
                gains, losses = sides(own)
                self.formula(grouped(gains), "==", grouped(losses))
            return
        (x,) = solution.unknowns
        names = [
            own if length(own) < 4 else self.symbol(f"{self.letters['C']}_{next(self.part_count)}")
            for own in reversed(solution.tidy_powers)
        ]
        which = "the positive root" if roots == [1] and x.is_positive else "a root"
        self.say(*unknowns, f" is {which} of")
        terms = (
            self.writer.tree(own * x**k)
            for k, own in zip(range(len(names))[::-1], names, strict=True)
            if own != 0
        )
        self.say(_sum(list(terms)), kind="formula")
        for name, value in zip(names, reversed(solution.tidy_powers), strict=True):
            if name != value:
                self.formula(name, "==", value)

    def _existence(self, solution: Solution, count: int) -> None:
        it = "Each" if count > 1 or (solution.equations and not solution.root) else "It"
        if solution.shown is None:
            self.say(f"{it} exists where all of these states are real and positive.")
        elif not solution.shown:
            self.say(
                f"{it} always exists."
                if not solution.unknowns or solution.root
                else f"{it} exists where it is positive."
            )
        else:
            self.say(f"{it} exists if")
            for own in solution.shown:
                self._condition(own)

    def _condition(self, own: Expr, sign: str = ">", *after: Any) -> None:
        for rest, number in self.numbers.items():
            if rest.crossing in (own, -own):
                return self.formula(
                    number,
                    sign if own == rest.crossing else sign.replace(">", "<"),
                    sympy.S.One,
                    *after,
                )
        gains, losses = sides(own) if own.is_Add else (own, sympy.S.Zero)
        return self.formula(grouped(gains), sign, grouped(losses), *after)

    def _stability(self, rest: Rest, blocks: list[Subsystem]) -> None:
        if always := [block for block in blocks if block.stable == (NEVER,)]:
            why = [", since ", *self.words(always[0].states), " can invade"] * always[0].is_absent
            return self.say("It is never stable", *why, ".")
        is_neutral, blocks = (
            is_undecided(blocks),
            [k for k in blocks if k.stable not in ((), (NEUTRAL,))],
        )
        if rest.solution.is_continuum:
            self.say("No absent state can invade it" + (" if" if blocks else "."))
        elif is_neutral:
            self.say(
                "An eigenvalue has the real part 0. No other grows" + (" if" if blocks else ".")
            )
        else:
            self.say("It is stable if" if blocks else "It is stable wherever it exists.")
        infected = [
            k
            for k in blocks
            if k.is_absent and {x.name for x in k.states} <= {*self.found.infected}
        ]
        if rest in self.numbers and rest.number_decides and infected:
            self.formula(self.numbers[rest], "<", sympy.S.One)
            blocks = [block for block in blocks if block not in infected]
        for block in blocks:
            self._block(block)
        return None

    def _block(self, block: Subsystem) -> None:
        after = [" (", *self.words(block.states), " cannot invade)"] * block.is_absent
        is_plain = block.rate is not None and length(block.rate) <= length(block.stable[0]) + 1
        if is_plain and len(block.states) == 1 and all(sides(block.rate)):
            return self.formula(sides(block.rate)[0], "<", sides(block.rate)[1], *after)
        needed = set().union(*(own.free_symbols for own in (*block.stable, *block.hopf[:1])))
        parts = []
        for name, value in reversed(block.parts):
            if name in needed:
                role, index = name.name.split("_")
                self.names[name] = f"{self.letters['a' if role == 'a' else 'b']}_{index}"
                needed |= value.free_symbols
                parts.insert(0, (name, value))
        for own in block.stable:
            self._condition(own, ">", *after)
        if block.hopf:
            self.say("A Hopf point needs" if block.hopf[1:] else "It has a Hopf point where")
            self._condition(block.hopf[0], "==")
        if parts:
            self.say("Here, from the Jacobian of ", *self.words(block.states), ",")
        for name, value in sorted(parts, key=lambda part: not part[0].name.startswith("a")):
            self.formula(name, "==", value)
        return None


class _Starred(dict[Expr, str]):
    """The page's names, which go on growing, with stars on the states."""

    def __init__(self, names: dict[Expr, str], stars: dict[Expr, str]) -> None:
        super().__init__(names | stars)
        self._names = names

    def __missing__(self, symbol: Expr) -> str:
        return self._names[symbol]


def _sum(terms: list[Any]) -> Any:
    """In the order given, and set equal to 0."""
    signed = [
        ("-", own.arguments[0]) if isinstance(own, Call) and own.function == "-" else ("+", own)
        for own in terms
    ]
    return Chain(Chain(terms[0], tuple(signed[1:])), (("==", Number(0)),))
