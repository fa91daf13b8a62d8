"""The text of a study, and faults in it that name their line."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from jaxeco._core import InputError, checks
from jaxeco._files.equations.tree import LineError
from jaxeco._files.files import as_path, read_bytes
from jaxeco._files.text import decode
from jaxeco._files.toml.text import Lines, read_toml

MAX_STUDY_BYTES = 16 * 2**20


@dataclasses.dataclass(frozen=True)
class StudyText:
    """What workers are sent: the text as it was when the run began, whatever is edited later."""

    path: Path
    text: str

    @classmethod
    def read(cls, path: Any) -> Self:
        path = as_path(path)
        text, _ = decode(read_bytes(path, "study file", MAX_STUDY_BYTES), path)
        return cls(path.absolute(), text)


@dataclasses.dataclass(frozen=True)
class StudyFile:
    source: StudyText
    document: dict[str, Any]
    lines: Lines

    @classmethod
    def parse(cls, source: StudyText) -> Self:
        try:
            return cls(source, *read_toml(source.text))
        except LineError as error:
            problem = str(error).replace(
                'an expression in quotes, as in x = "r*x"', "text in quotes"
            )
            raise InputError(f"{_place(source.path, error.line)}: {problem}") from None
        except RecursionError:
            raise InputError(f"{source.path.name} nests too deeply to be a study.") from None

    def fault(self, problem: object, *key: str) -> InputError:
        line = self.lines.get(key) or self.lines.get(key[:1])
        return InputError(f"{_place(self.source.path, line)}: {problem}")

    @contextlib.contextmanager
    def at(self, *key: str) -> Iterator[None]:
        """Blame this key for bad input within the block."""
        try:
            yield
        except InputError as error:
            raise self.fault(error, *key) from error

    def section(self, name: str) -> dict[str, Any]:
        values = self.document.get(name, {})
        if not isinstance(values, dict):
            raise self.fault(f"{name} is a section. Put [{name}] on a line of its own.", name)
        return values

    def require_keys(
        self, section: str, known: Collection[str], homes: Mapping[str, Collection[str]]
    ) -> None:
        """`section` is "" for the top. `homes` has the keys of the others, for one that strayed."""
        for key in self.section(section) if section else self.document:
            if key in known:
                continue
            hint = checks.suggestion(key, known)
            if home := [name for name, keys in homes.items() if key in keys]:
                hint = (
                    f"It belongs in [{home[0]}]." if home[0] else "It belongs above all sections."
                )
            where = f"[{section}]" if section else "a study"
            raise self.fault(f"{where} has no key {key!r}. {hint}", *filter(None, [section]), key)

    def beside(self, name: str) -> Path:
        """A path in the study is relative to the study, so that it can be run from anywhere."""
        return self.source.path.parent / as_path(name)


def text_value(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be text in quotes, not {value!r}.")
    return value


def _place(path: Path, line: int | None) -> str:
    return f"{path.name}, line {line}" if line else path.name
