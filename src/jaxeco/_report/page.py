"""HTML. Every piece of text is escaped here, and nowhere else."""

import base64
import dataclasses
import io
import numbers
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from jaxeco._core.layout import Layout
from jaxeco._report.recipes import Made

MOST_ROWS = 200
_DPI = 144
# Nothing may be fetched or run, whatever finds its way into the page.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def shown(value: Any, digits: int = 6) -> str:
    """A value in words or figures. NaN is a dash."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list):
        return f"[{', '.join(shown(item, digits) for item in value)}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}".replace("-", "−") if value == value else "–"
    return str(value)


def equalities(names: Iterable[str], values: Iterable[Any], digits: int = 6) -> str:
    """Such as `x = 1, y = 2`."""
    return ", ".join(f"{k} = {shown(v, digits)}" for k, v in zip(names, values, strict=True))


def percent(share: float) -> str:
    """Never 0% for some, nor 100% for nearly all."""
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.1f}%".replace(".0%", "%")


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def _text(value: Any) -> str:
    return escape(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", shown(value)))


@dataclasses.dataclass
class Section:
    """`findings` go to the head of the page, and `unresolved` to the list at its foot."""

    key: str
    title: str
    layout: Layout = dataclasses.field(default_factory=Layout)
    html: list[str] = dataclasses.field(default_factory=list)
    findings: list[str] = dataclasses.field(default_factory=list)
    unresolved: list[str] = dataclasses.field(default_factory=list)

    def say(self, text: str, style: str = "") -> None:
        attribute = f' class="{style}"' if style else ""
        self.html.append(f"<p{attribute}>{_text(text)}</p>")

    def heading(self, text: str) -> None:
        self.html.append(f"<h3>{_text(text)}</h3>")

    def find(self, text: str) -> None:
        self.findings.append(text)
        self.say(text)

    def leave_open(self, text: str) -> None:
        self.unresolved.append(text)
        self.say(f"Unresolved: {text}", "open")

    def does_not_apply(self, why: str) -> None:
        self.findings.append(f"Does not apply: {why}")
        self.say(self.findings[-1], "aside")

    def equations(self, elements: Iterable[str]) -> None:
        """`elements` are MathML whose names are already escaped."""
        self.html.append(f'<div class="equations">{"".join(elements)}</div>')

    def mixed(self, parts: Iterable[str | tuple[str]], kind: str) -> None:
        """Words, and in tuples MathML whose names are already escaped."""
        line = "".join(_text(own) if isinstance(own, str) else own[0] for own in parts)
        self.html.append(
            f"<h3>{line}</h3>" if kind == "heading" else f'<p class="{kind}">{line}</p>'
        )

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]], folded: str = "") -> None:
        """One that is `folded` under these words opens at a click."""
        self.html.append(f"<details><summary>{_text(folded)}</summary>" * bool(folded))
        header, rows = self.layout.totalled(header, rows)
        styles = [
            ' class="number"' if all(_is_number(row[i]) for row in rows) else ""
            for i in range(len(header))
        ]

        def line(tag: str, cells: Sequence[Any]) -> str:
            pairs = zip(styles, cells, strict=True)
            return f"<tr>{''.join(f'<{tag}{style}>{_text(c)}</{tag}>' for style, c in pairs)}</tr>"

        body = "\n".join(line("td", row) for row in rows[:MOST_ROWS])
        self.html.append(
            f'<div class="wide"><table><thead>{line("th", header)}</thead>\n'
            f"<tbody>{body}</tbody></table></div>"
        )
        if len(rows) > MOST_ROWS:
            self.say(f"These are the first {MOST_ROWS} of {len(rows):,} rows.", "aside")
        self.html.append("</details>" * bool(folded))

    def along(self, title: str, values: Mapping[str, Any]) -> None:
        """The elements of the arrays among these values, along their dimensions."""
        for header, rows in self.layout.tables(values):
            self.heading(title)
            self.table(header, rows)

    def figure(self, drawn: Made, name: str, caption: str) -> None:
        picture = io.BytesIO()
        drawn.value.savefig(picture, format="png", dpi=_DPI)
        width = round(100 * drawn.value.get_figwidth())
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close(drawn.value)
        data = base64.b64encode(picture.getvalue()).decode()
        code = drawn.script(f'.savefig("{name}.png", dpi={_DPI})')
        self.html.append(
            f'<figure id="figure-{name}"><img alt="{_text(caption)}" width="{width}" '
            f'src="data:image/png;base64,{data}">\n<figcaption>{_text(caption)}</figcaption>\n'
            f"<details><summary>The code for this figure</summary>"
            f"<pre><code>{_text(code)}</code></pre></details></figure>"
        )


def _is_number(value: Any) -> bool:
    value = value.tolist() if hasattr(value, "tolist") else value
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def page(title: str, subtitle: str, sections: Sequence[Section], footer: str) -> str:
    summary, rest = Section("summary", "Summary"), Section("unresolved", "What stayed unresolved")
    found = [(section, _text(text)) for section in sections for text in section.findings]
    left = [(section, _text(text)) for section in sections for text in section.unresolved]
    if left:
        rest.html.append(_linked(left))
        found.append((rest, f"{counted(len(left), 'point')}, to read before relying on the rest."))
    else:
        rest.say("Nothing, within the searches that each section describes.")
    rest.say(
        "A search can miss an equilibrium, an attractor whose basin holds none of the starts, or a "
        "branch that joins no other. What is listed was checked; that there is nothing "
        "else is not proved.",
        "aside",
    )
    summary.html.append(_linked(found))
    every = [summary, *sections, rest]
    links = " ".join(f'<a href="#{section.key}">{_text(section.title)}</a>' for section in every)
    body = "\n".join(
        f'<section id="{section.key}"><h2>{_text(section.title)}</h2>\n'
        + "\n".join(section.html)
        + "</section>"
        for section in every
    )
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{_text(title)}</title>
<style>{style}</style></head>
<body><header><h1>{_text(title)}</h1><p class="aside">{_text(subtitle)}</p>
<nav>{links}</nav></header>
<main>{body}</main>
<footer><p class="aside">{_text(footer)}</p></footer></body></html>
"""


def _linked(items: Iterable[tuple[Section, str]]) -> str:
    lines = (f'<li><a href="#{s.key}">{_text(s.title)}</a>: {html}</li>' for s, html in items)
    return "<ul>" + "\n".join(lines) + "</ul>"
