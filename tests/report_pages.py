"""Reading a report as a browser would, with no help from the code that wrote it."""

import base64
from html.parser import HTMLParser
from pathlib import Path

MODELS = Path(__file__).parent / "report" / "models"
SECTIONS = [
    *("summary", "model", "run", "equilibria", "invasion"),
    *("attractors", "hopf", "bifurcations", "formulas", "unresolved"),
]


class Page(HTMLParser):
    """`text` and `tables` are by section, and `pictures` and `code` by figure."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links = set(), []
        self.text, self.tables, self.pictures, self.code = {}, {}, {}, {}
        self._section = self._figure = self._inside = None
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs, self._inside = dict(attrs), tag
        self.tags.add(tag)
        self.links += [attrs[key] for key in ("src", "href") if key in attrs]
        if tag == "section":
            self._section = attrs["id"]
            self.text[self._section], self.tables[self._section] = "", []
        elif tag == "figure":
            self._figure = attrs["id"].removeprefix("figure-")
        elif tag == "img":
            self.pictures[self._figure] = base64.b64decode(attrs["src"].partition(",")[2])
        elif tag == "table":
            self.tables[self._section].append([])
        elif tag == "tr":
            self.tables[self._section][-1].append([])
        elif tag in ("td", "th"):
            self.tables[self._section][-1][-1].append("")

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        if self._section:
            self.text[self._section] += data
        if self._inside == "code":
            self.code[self._figure] = data
        elif self._inside in ("td", "th"):
            self.tables[self._section][-1][-1][-1] += data

    def column(self, section, name, table=0):
        header, *rows = self.tables[section][table]
        return [row[header.index(name)] for row in rows]

    def numbers(self, section, name, table=0):
        return [float(text.replace("−", "-")) for text in self.column(section, name, table)]
