"""The section of formulas."""

import warnings

import jaxeco
from jaxeco._core import InputError
from jaxeco._files.equations.dialects import MATHEMATICS
from jaxeco._report.mathml import Typesetter
from jaxeco._report.page import Section
from jaxeco._report.subject import Subject

_MOST_STATES, _SECONDS = 6, 3.0


def formulas(section: Section, subject: Subject) -> None:
    if len(subject.states) > _MOST_STATES:
        return section.find(f"Not derived, with over {_MOST_STATES} states. Run jaxeco formulas.")
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = jaxeco.formulas(subject.model, subject.infected, time_limit=_SECONDS)
    except InputError as error:
        return section.does_not_apply(str(error))
    more = (
        ""
        if found.complete
        else " Some parts were not finished, and jaxeco formulas gives them more time."
    )
    section.find(f"Derived and checked the formulas of {len(found.equilibria)} equilibria.{more}")
    typesetter = Typesetter(MATHEMATICS)
    # The page has the equations already.
    for line in (own for own in found._lines if own.kind not in ("title", "rate")):
        parts = [own if isinstance(own, str) else (typesetter.inline(own),) for own in line.parts]
        section.mixed(parts, line.kind)
    return None
