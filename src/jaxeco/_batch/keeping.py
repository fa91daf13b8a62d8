"""Which of a study's variables over its members are stored."""

import json
import re
from typing import Any

from jaxeco._batch.study import Study
from jaxeco._core import checks
from jaxeco._core.progress import listening
from jaxeco._core.results import to_json
from jaxeco._system.analysis import Analysis, Piece

# Without these it would not be known which values to trust, or what they are values of.
_ALWAYS = {"ok", "status", "complete", "verdict", "unresolved", "doubts", "t0", "clock"}


def _spellings(name: str, analysis: Analysis) -> set[str]:
    """An element goes with its array, and an alias with the model's own name."""
    own = {alias: k for k, alias in analysis.members.model._about.aliases}
    whole = re.sub(r"\[.*\]", "", name)
    return {name, whole, own.get(name, name), own.get(whole, whole)}


def require_known(study: Study, analysis: Analysis) -> None:
    """By a run of one member."""
    if study.keep is None:
        return
    with listening(None):
        analysis.warm_up()
        names = [*analysis.run(range(1)).variables, *analysis.merge_needs]
    known = sorted({own for name in names for own in _spellings(name, analysis)})
    for name in (name for name in study.keep if name not in known):
        problem = f"{study.analysis} gives no variable {name!r}. {checks.suggestion(name, known)}"
        raise study.file.fault(problem, "keep")


def kept(study: Study, analysis: Analysis, piece: Piece) -> Piece:
    if study.keep is None:
        return piece
    wanted = {*study.keep, *_ALWAYS, *analysis.merge_needs, *analysis.labels}
    variables = {k: v for k, v in piece.variables.items() if _spellings(k, analysis) & wanted}
    gone = piece.variables.keys() - variables.keys()
    attrs: dict[str, Any] = piece.attrs | {"kept": to_json(study.keep)}
    for key in attrs.keys() & {"states", "outputs"}:
        attrs[key] = to_json([name for name in json.loads(attrs[key]) if name not in gone])
    return Piece(variables, attrs, piece.digest, piece.held)
