"""A page of formulas as plain text, and as LaTeX in which a user's names stay text."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxeco._files.equations.tree import Call, Definition, Expression, Name, Number
from jaxeco._formulas.pages.names import GREEK, parts_of_name


class PageLine(NamedTuple):
    """Words and mathematics, in turn. A `Definition` is a state's rate."""

    parts: tuple[str | Expression | Definition, ...]
    # "title", "heading", "rate", "formula", or "" for a sentence.
    kind: str = ""


_RANKS = {"|": 1, "&": 2, **dict.fromkeys(("<", ">", "<=", ">=", "==", "!="), 3)}
_RANKS |= {"+": 4, "-": 4, "*": 5, "/": 5, "^": 7}
_ATOM = 8
_SIGNS = {"==": "=", "&": "and", "|": "or"}
_LATEX_SIGNS = {"==": "=", "<=": r"\le", ">=": r"\ge", "!=": r"\ne", "&": r"\wedge", "|": r"\vee"}
# The capitals that are not here look like Latin ones, and have no command.
_COMMANDS = {
    letter: f"\\{name} "
    for name, letter in GREEK.items()
    if name.islower()
    or name in ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega")
} | {"_": r"\_", "%": r"\%", "&": r"\&", "#": r"\#", "$": r"\$", "{": r"\{", "}": r"\}"}
_COMMANDS |= {
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    " ": r"\ ",
    "<": "<",
    ">": ">",
    "|": "|",
}
_HARMLESS = r"A-Za-z0-9,.:;()\[\]'+=/*!?@\-"


def _printed(tree: Expression, is_latex: bool) -> tuple[str, int]:
    """With the rank of its last operator."""

    def within(own: tuple[str, int], least: int) -> str:
        return (
            own[0] if own[1] >= least else rf"\left({own[0]}\right)" if is_latex else f"({own[0]})"
        )

    if isinstance(tree, Name):
        return _latex_name(tree.text) if is_latex else tree.text, _ATOM
    if isinstance(tree, Number):
        text = f"{tree.value:.12g}"
        digits, _, power = text.partition("e")
        return (rf"{digits}\times 10^{{{int(power)}}}", 5) if is_latex and power else (text, _ATOM)
    if isinstance(tree, Call):
        parts = [_printed(own, is_latex) for own in tree.arguments]
        if tree.function == "-":
            return "-" + within(parts[0], 5), 4
        if is_latex and tree.function == "sqrt":
            return rf"\sqrt{{{parts[0][0]}}}", 7
        name = rf"\operatorname{{{tree.function}}}" if is_latex else tree.function
        return name + within((", ".join(text for text, _ in parts), 0), 1), _ATOM
    left = _printed(tree.first, is_latex)
    for sign, operand in tree.rest:
        right, rank = _printed(operand, is_latex), _RANKS[sign]
        if is_latex and sign == "/":
            left = rf"\frac{{{left[0]}}}{{{right[0]}}}", 6
        elif sign == "^":
            base = within(left, _ATOM)
            left = (
                f"{{{base}}}^{{{right[0]}}}" if is_latex else f"{base}^{within(right, _ATOM)}",
                rank,
            )
        else:
            mark = f" {(_LATEX_SIGNS if is_latex else _SIGNS).get(sign, sign)} "
            mark = {"*": r"\," if is_latex else " ", "/": "/"}.get(sign, mark)
            left = within(left, rank) + mark + within(right, rank + (sign in "-/")), rank
    return left


def _characters(text: str) -> str:
    """In mathematics. One that TeX may lack is given by its number."""

    def one(match: re.Match[str]) -> str:
        plain = unicodedata.normalize("NFKC", match[0])
        return _COMMANDS.get(plain) or rf"\langle\mathrm{{{ord(match[0]):X}}}\rangle "

    return re.sub(f"[^{_HARMLESS}]", one, text)


def _latex_name(name: str) -> str:
    def word(text: str) -> str:
        is_letter = len(text) == 1 or text.isdigit()
        return _characters(text) if is_letter else rf"\mathrm{{{_characters(text)}}}"

    stem, below, is_starred = parts_of_name(name)
    stem = word(stem) if stem.isalnum() else f"{{{word(stem)}}}"
    return stem + f"_{{{word(below)}}}" * bool(below) + "^{*}" * is_starred


def _mathematics(part: Expression | Definition, is_latex: bool) -> str:
    if not isinstance(part, Definition):
        return _printed(part, is_latex)[0]
    name, rate = (_printed(own, is_latex)[0] for own in (Name(part.name), part.expression))
    return rf"\frac{{d{name}}}{{dt}} = {rate}" if is_latex else f"d{name}/dt = {rate}"


def _runs(line: PageLine) -> list[tuple[bool, str]]:
    """Each piece of a line in LaTeX, after whether it is mathematics."""
    found = []
    for part in line.parts:
        if not isinstance(part, str):
            found.append((True, _mathematics(part, True)))
            continue
        for number, piece in enumerate(re.split(f"([^ {_HARMLESS}]+)", part)):
            found += [(True, _characters(piece)) if number % 2 else (False, piece)] * bool(piece)
    return found


def as_text(lines: Sequence[PageLine]) -> str:
    def text(line: PageLine) -> str:
        words = "".join(k if isinstance(k, str) else _mathematics(k, False) for k in line.parts)
        return {"heading": "\n", "formula": "    ", "rate": "    "}.get(line.kind, "") + words

    return "\n".join(map(text, lines))


def for_a_notebook(lines: Sequence[PageLine]) -> str:
    def row(line: PageLine) -> str:
        font = "textbf" if line.kind in ("title", "heading") else "text"
        pieces = (own if is_maths else rf"\{font}{{{own}}}" for is_maths, own in _runs(line))
        return r"\displaystyle " + r"\qquad " * (line.kind in ("formula", "rate")) + "".join(pieces)

    return "$$\\begin{array}{l}\n" + " \\\\[1ex]\n".join(map(row, lines)) + "\n\\end{array}$$"


def as_document(lines: Sequence[PageLine]) -> str:
    """Formulas are set in the line, where TeX can break a long one."""
    forms = {
        "title": r"\section*{{{}}}",
        "heading": r"\subsection*{{{}}}",
        **dict.fromkeys(("formula", "rate"), r"{{\leftskip=2em \hangindent=2em {}\par}}"),
    }

    def paragraph(line: PageLine) -> str:
        pieces = (rf"$\displaystyle {own}$" if is_maths else own for is_maths, own in _runs(line))
        return forms.get(line.kind, "{}").format("".join(pieces))

    head = (
        r"\documentclass{article}", r"\usepackage{amsmath}", r"\usepackage[margin=2.2cm]{geometry}",
        r"\setlength{\parindent}{0pt}", r"\setlength{\parskip}{0.9ex}", r"\setlength{\lineskip}{0.9ex}",
        r"\begin{document}", r"\raggedright",
    )  # fmt: skip
    return "\n".join(head) + "\n\n" + "\n\n".join(map(paragraph, lines)) + "\n\n\\end{document}\n"
