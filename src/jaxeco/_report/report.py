"""One HTML page with every analysis of a model."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxeco._core import InputError
from jaxeco._core.clashes import NameClashError
from jaxeco._core.model import Model, title
from jaxeco._core.progress import listening, report_progress
from jaxeco._core.results import versions
from jaxeco._files.drafts import replacing
from jaxeco._files.files import writable
from jaxeco._report import (
    algebra,
    attractors,
    bifurcations,
    description,
    fitted,
    invasion,
    reproduction,
    steady,
)
from jaxeco._report.after_events import jumps_last, jumps_of, settled
from jaxeco._report.defaults import DEFAULT_MAX_STEPS, DEFAULT_SAMPLE, SUFFIXES
from jaxeco._report.page import Section, page
from jaxeco._report.subject import Subject, subject_of

_TITLES = {
    "model": "The model",
    "fit": "The fit",
    "reproduction": "Reproduction numbers",
    "forecast": "The forecast",
    "run": "One run",
    "equilibria": "Equilibria",
    "invasion": "Invasion thresholds",
    "attractors": "Attractors and basins",
    "hopf": "The nearest Hopf point",
    "bifurcations": "Bifurcations",
    "formulas": "Formulas",
}


def report(
    model: Model | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    fit: Any = None,
    forecast: Any = None,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    vary: Mapping[str, tuple[float, float]] | Sequence[str] | None = None,
    infected: str | Sequence[str] = (),
    sample: int = DEFAULT_SAMPLE,
    max_steps: int = DEFAULT_MAX_STEPS,
    engine: str = "auto",
    device: str = "auto",
) -> Path:
    """Write one self-contained HTML page that says what a model can do, and return its path.

    The page has the equations, a run, the equilibria, invasion rates, attractors and basins, the
    nearest Hopf point, bifurcation diagrams, and under each figure the code that drew it. Budgets
    are modest and are stated. A section that does not apply, stays unresolved or fails says so, and
    the others are still written.

    Args:
        model: A model, or what `load_model` takes; the code on the page then loads it too.
        path: The page, ending in .html.
        fit: A result of `fit`, or the path of a saved one. The page then has its data, estimates,
            profiles, reproduction numbers and forecast, and the other sections are at its estimates.
        forecast: The end or the times of that forecast; by default a quarter of the data's span on.
        scenarios: As in `forecast`.
        vary: The parameters of the diagrams and the Hopf search, each with its range. In a plain
            list of names, each goes from half its value to twice it. By default the report chooses
            those that act most on stability.
        infected: The states that carry an infection, to add reproduction numbers.
        sample: The number of starts from which attractors are sought.
        max_steps: Each start's budget of steps.
        engine: "auto", "fused" or "diffrax".
        device: "auto", "cpu" or "gpu".
    """
    path = writable(path, SUFFIXES)
    more: dict[str, Any] = {"sample": sample, "max_steps": max_steps}
    more |= {"fit": fit, "forecast": forecast, "scenarios": scenarios}
    subject = subject_of(
        model, {}, vary=vary, infected=infected, engine=engine, device=device, **more
    )
    write(subject, path)
    return path


def write(subject: Subject, path: Path) -> list[Section]:
    try:
        return _write(subject, path)
    except NameClashError as clash:
        return write(subject.with_aliases(clash.names), path)


def _write(subject: Subject, path: Path) -> list[Section]:
    rates = settled(subject)
    lasting = subject if jumps_last(subject) else rates
    subjects = dict.fromkeys(_TITLES, lasting) | {
        "equilibria": rates,
        "hopf": rates,
        "formulas": rates,
    }
    subjects |= dict.fromkeys(("model", "run", "fit", "reproduction", "forecast"), subject)
    is_dated = reproduction.time_before(subject) is not None
    if not subject.fit:
        del subjects["fit"], subjects["forecast"]
        if not (is_dated and (subject.infected or reproduction.likely_groups(subject))):
            del subjects["reproduction"]
    sections = {key: Section(key, _TITLES[key], subject.model._about.layout) for key in subjects}
    begun: set[str] = set()

    def fill(key: str, writer: Callable[..., Any], *earlier: Any) -> Any:
        report_progress(len(begun - {key}), len(sections))
        begun.add(key)
        try:
            with listening(None):
                return writer(sections[key], subjects[key], *earlier)
        except NameClashError:
            raise
        except Exception as error:
            # One analysis that cannot cope with a model must not cost the user all the others.
            if os.environ.get("JAXECO_DEBUG"):
                raise
            sections[key].leave_open(
                f"This analysis was refused. {error}"
                if isinstance(error, InputError)
                else f"This analysis failed, by a fault of jaxeco's. {type(error).__name__}: {error}"
            )
            return None

    for key in (key for key, about in subjects.items() if about.caveat):
        sections[key].say(f"This is for {rates.caveat}.", "aside")
    fill("model", description.equations)
    if rates.caveat:
        which = "long-run analyses" if lasting is rates else "equilibria and Hopf points"
        sections["model"].find(
            f"The model has {jumps_of(subject.model) or 'dated changes'}, and its {which} are for "
            f"{rates.caveat}."
        )
    if subject.fit:
        sections["model"].say(
            "What was fitted has its estimate, here and in the long-run analyses."
        )
        fill("fit", fitted.estimates)
        fill("forecast", fitted.forecast)
    if "reproduction" in sections:
        fill("reproduction", reproduction.reproduction)
    equilibria = fill("equilibria", steady.equilibria)
    own = equilibria if lasting is rates else None
    basins = fill("attractors", attractors.attractors, own)
    fill("run", description.one_run, basins)
    fill("invasion", invasion.invasion, own, basins)
    if "reproduction" in sections and lasting.caveat:
        found = sections["invasion"].findings
        found[:] = [f"For {lasting.caveat}: {text}" for text in found]
    chosen = fill("hopf", lambda _, about: bifurcations.influential(about, equilibria)) or []
    chosen = fill("hopf", bifurcations.nearest, chosen) or chosen
    fill("bifurcations", bifurcations.diagrams, chosen)
    fill("formulas", algebra.formulas)

    model = subject.model
    footer = "Made with " + ", ".join(f"{name} {number}" for name, number in versions().items())
    if basins is not None:
        footer += f", on the {basins.attrs['engine']} engine"
    html = page(title(model), model._about.citation or "", list(sections.values()), footer + ".")
    with replacing(path) as draft:
        draft.path.write_text(html, encoding="utf-8")
    return list(sections.values())
