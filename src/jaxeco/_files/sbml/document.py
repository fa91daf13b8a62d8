"""An SBML file as XML: decoded, held to limits, and cut down to its core before libSBML sees it."""

import dataclasses
import re
from pathlib import Path
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from jaxeco._core import InputError
from jaxeco._files.equations.lowering import unsupported
from jaxeco._files.equations.tree import LineError
from jaxeco._files.text import to_text

MAX_BYTES = 2**26
MAX_ELEMENTS = 500_000
# libSBML recurses once for each level, and once for each operand of a sum.
MAX_XML_DEPTH, MAX_OPERANDS = 1_000, 5_000

_CORE = re.compile(r"http://www\.sbml\.org/sbml/level([123])(/version\d+(/core)?)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_MATHML = "http://www.w3.org/1998/Math/MathML"
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
# These say how to draw or group a model, and nothing of its mathematics.
_HARMLESS = ("layout", "render", "groups")
_ASIDES = ("notes", "annotation", "annotation-xml", "message")
# One of UTF-16 or UTF-32 that can be read byte by byte was left by an editor that saved the file anew.
_DECLARATION = re.compile(
    r"""\s*<\?xml\s[^>]*?encoding\s*=\s*["'](?!(?i:utf-?(?:16|32)))([\w.:-]+)["']"""
)
_EBCDIC_START = "<?xm".encode("cp037")
# The parts of a citation, as the notes of BioModels mark them.
_CITED = ("bibo:authorList", "bibo:title", "bibo:Journal")
_LONGEST_CITATION = 600


@dataclasses.dataclass
class Annotations:
    """What is worth keeping of the notes and annotations."""

    notes: list[str] = dataclasses.field(default_factory=list)
    cited: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    references: list[str] = dataclasses.field(default_factory=list)
    # Functions whose bodies only stand in: for "symbols" such as a rate, or for a "distribution".
    stand_ins: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def citation(self) -> str | None:
        parts = ["".join(self.cited.get(key, ())) for key in _CITED]
        parts = [
            " ".join(part.split()) for part in (parts if any(parts) else ["".join(self.notes)])
        ]
        text = " ".join(part + "." * (part[-1] not in ".?!") for part in parts if part)
        text = text if len(text) <= _LONGEST_CITATION else text[:_LONGEST_CITATION] + "…"
        links = (
            re.sub(r"^(https?://identifiers\.org/|urn:miriam:)", "", r) for r in self.references
        )
        return " ".join(filter(None, (text, "; ".join(dict.fromkeys(links))))) or None


def core_of(content: bytes, path: Path) -> tuple[str, Annotations]:
    """The text without notes, annotations and drawings. Each element stays on its line."""
    text, reader = _decoded(content, path), _CoreFilter()
    try:
        reader.parser.Parse(text.encode("utf-8", "surrogatepass"), True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise LineError(error.lineno, f"this is not valid XML: {problem}.") from None
    return '<?xml version="1.0" encoding="UTF-8"?>' + "".join(reader.kept), reader.annotations


def _decoded(content: bytes, path: Path) -> str:
    """By its byte order mark, or else its declaration (appendix F of the XML standard)."""
    head = content[:200].decode("cp037" if content.startswith(_EBCDIC_START) else "latin-1")
    declared = _DECLARATION.match(head)
    text, is_guessed = to_text(content, path, declared and declared[1])
    if is_guessed:
        raise InputError(
            f"{path} is not valid UTF-8. If it is an SBML file, name its encoding in its first "
            "line, or save it as UTF-8."
        )
    return text.lstrip("\ufeff \t")


@dataclasses.dataclass
class _Element:
    space: str
    tag: str
    attributes: dict[str, str]
    children: int = 0


class _CoreFilter:
    def __init__(self) -> None:
        self.parser = parser = expat.ParserCreate("utf-8", " ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        self.kept: list[str] = []
        self.annotations = Annotations()
        self.open: list[_Element] = []
        # The depth of the element that is being left out, with all that it holds.
        self.skipped: int | None = None
        self.line, self.count = 1, 0

    def _fault(self, problem: str) -> LineError:
        return LineError(self.parser.CurrentLineNumber, problem)

    def _refuse_doctype(self, *_: object) -> None:
        raise self._fault(
            "the file has a DOCTYPE, which SBML never needs. Its entities and external references "
            "are not read. Remove it."
        )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        self._count()
        parent = self.open[-1] if self.open else None
        self.open.append(_Element(space, tag, attributes))
        if parent is None:
            self._require_sbml(space, tag)
        if self.skipped is None and (tag in _ASIDES or not self._is_core(space)):
            self.skipped = len(self.open)
        if self.skipped is not None:
            return self._annotate(space, tag, attributes)
        for key in attributes:
            if " " in key and not key.endswith(" required"):
                self._is_core(key.rpartition(" ")[0])
        own = {key: value for key, value in attributes.items() if " " not in key}
        own |= {} if parent and parent.space == space else {"xmlns": space}
        lines, self.line = self.parser.CurrentLineNumber - self.line, self.parser.CurrentLineNumber
        written = "".join(f" {key}={quoteattr(value)}" for key, value in own.items())
        self.kept.append("\n" * lines + f"<{tag}{written}>")

    def _count(self) -> None:
        self.count += 1
        if self.count > MAX_ELEMENTS:
            raise self._fault(f"an SBML file may have at most {MAX_ELEMENTS:,} elements.")
        if len(self.open) >= MAX_XML_DEPTH:
            raise self._fault(f"elements nest more than {MAX_XML_DEPTH:,} levels deep.")
        if self.open and self.open[-1].space == _MATHML:
            self.open[-1].children += 1
            if sum(element.children for element in self.open) > MAX_OPERANDS:
                raise self._fault(f"an operation has more than {MAX_OPERANDS:,} operands.")

    def _require_sbml(self, space: str, tag: str) -> None:
        core = _CORE.fullmatch(space)
        if tag != "sbml":
            raise self._fault(f"this is XML but not SBML: it starts with <{tag}>, not <sbml>.")
        if not core:
            raise self._fault(f"this is not SBML of a known level: its xmlns is {space!r}.")
        if core[1] == "1":
            raise self._fault("SBML level 1 is not supported. Convert the file to level 2 or 3.")

    def _is_core(self, space: str) -> bool:
        package = _PACKAGE.fullmatch(space)
        if package and package[1] not in _HARMLESS:
            raise self._fault(unsupported("SBML packages", package[1]))
        if self.open[0].attributes.get(f"{space} required") == "true" and not package:
            raise self._fault(unsupported("SBML packages", space))
        return space in (self.open[0].space, _MATHML)

    def _end(self, _: str) -> None:
        if self.skipped is None:
            self.kept.append(f"</{self.open[-1].tag}>")
        elif self.skipped == len(self.open):
            self.skipped = None
        elif self._is_in_notes and self.open[-1].tag in ("p", "div", "br", "li", "td", "h1", "h2"):
            self.annotations.notes.append(" ")
        self.open.pop()

    def _text(self, text: str) -> None:
        if self.skipped is None:
            self.kept.append(escape(text.replace("\n", " ")) if text.strip() else "")
        elif self._is_in_notes:
            self.annotations.notes.append(text)
            marks = (element.attributes.get("class") for element in self.open)
            if mark := next((mark for mark in marks if mark in _CITED), None):
                self.annotations.cited.setdefault(mark, []).append(text)

    @property
    def _is_in_notes(self) -> bool:
        tags = [element.tag for element in self.open[1 : self.skipped]]
        return tags in (["model", "notes"], ["notes"]) and self.open[-1].tag not in (
            "style",
            "script",
        )

    def _annotate(self, space: str, tag: str, attributes: dict[str, str]) -> None:
        assert self.skipped is not None
        owner = self.open[self.skipped - 2]
        if owner.tag == "functionDefinition" and space.startswith("http://sbml.org/annotations/"):
            self.annotations.stand_ins[owner.attributes.get("id", "")] = tag
        resource = attributes.get(f"{_RDF} resource")
        is_cited = len(self.open) > 3 and self.open[-3].tag == "isDescribedBy"
        if resource and owner.tag == "model" and is_cited:
            self.annotations.references.append(" ".join(resource.split())[:200])
