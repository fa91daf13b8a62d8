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
from jaxeco._report import attractors, bifurcations, description, invasion, steady
from jaxeco._report.after_events import jumps_last, jumps_of, settled
from jaxeco._report.defaults import DEFAULT_MAX_STEPS, DEFAULT_SAMPLE, SUFFIXES
from jaxeco._report.page import Section, page
from jaxeco._report.subject import Subject, subject_of

_TITLES = {
    "model": "The model",
    "run": "One run",
    "equilibria": "Equilibria",
    "invasion": "Invasion thresholds",
    "attractors": "Attractors and basins",
    "hopf": "The nearest Hopf point",
    "bifurcations": "Bifurcations",
}


def report(
    model: Model | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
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
    budget: dict[str, Any] = {"sample": sample, "max_steps": max_steps}
    subject = subject_of(
        model, {}, vary=vary, infected=infected, engine=engine, device=device, **budget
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
    subjects = dict.fromkeys(_TITLES, lasting) | {"model": subject, "run": subject}
    subjects |= {"equilibria": rates, "hopf": rates}
    sections = {
        key: Section(key, heading, subject.model._about.layout) for key, heading in _TITLES.items()
    }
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
            f"The model has {jumps_of(subject.model)}, and its {which} are for {rates.caveat}."
        )
    equilibria = fill("equilibria", steady.equilibria)
    own = equilibria if lasting is rates else None
    basins = fill("attractors", attractors.attractors, own)
    fill("run", description.one_run, basins)
    fill("invasion", invasion.invasion, own, basins)
    chosen = fill("hopf", lambda _, about: bifurcations.influential(about, equilibria)) or []
    chosen = fill("hopf", bifurcations.nearest, chosen) or chosen
    fill("bifurcations", bifurcations.diagrams, chosen)

    model = subject.model
    footer = "Made with " + ", ".join(f"{name} {number}" for name, number in versions().items())
    if basins is not None:
        footer += f", on the {basins.attrs['engine']} engine"
    html = page(title(model), model._about.citation or "", list(sections.values()), footer + ".")
    with replacing(path) as draft:
        draft.path.write_text(html, encoding="utf-8")
    return list(sections.values())
