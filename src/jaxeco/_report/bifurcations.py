"""The sections on where behaviour changes: the nearest Hopf point, and diagrams."""

import json

import numpy as np
import xarray as xr

import jaxeco
from jaxeco._attractors.scans.scan import regimes_in_words
from jaxeco._core.clashes import as_computed
from jaxeco._report.attractors import advice, starts
from jaxeco._report.forcing import strengths_of_forcing
from jaxeco._report.page import Section, counted, equalities, percent, shown
from jaxeco._report.recipes import Made, call, rounded, spaced
from jaxeco._report.subject import Subject, around
from jaxeco._symbolic.sampler import sample
from jaxeco._symbolic.surfaces import has_jumps

_MOST_STATES = 6
_MOST_MOVED = 3
_MOST_RANKED = 30
_BRANCH_STEPS = 200
# A change of a rate below this share of its terms is rounding.
_ROUNDING = 1e-13
# A bifurcation is sought this many times above and below a parameter's value.
_WIDEST = 30
_SCAN_POINTS, _PLANE_POINTS, _SCAN_STARTS = 41, 24, 8
_KINDS = {"hopf": "Hopf", "bautin": "Bautin", "bogdanov_takens": "Bogdanov–Takens"}


def influential(subject: Subject, steady: xr.Dataset | None) -> list[str]:
    """The few parameters that act most on the eigenvalue that is likeliest to change stability."""
    model = subject.model
    if steady is None or not (names := _candidates(subject)):
        return []
    names = _acting(subject, names)[:_MOST_RANKED]
    spectra = steady["eigenvalues"].values
    spectra = spectra[np.isfinite(spectra).all(axis=1)]
    if not spectra.any() or len(names) < 2:
        return names[:_MOST_MOVED]
    # Prefer a complex pair, of an equilibrium that is otherwise stable, close to the axis.
    growth, is_real = np.real(spectra), np.imag(spectra) == 0
    others = (growth > 0).sum(axis=1, keepdims=True) - (growth > 0) * np.where(is_real, 1, 2)
    damping = np.abs(growth) / np.maximum(np.abs(spectra), 1e-300)
    keys = (np.abs(growth), damping, others, is_real, spectra == 0)
    watched = spectra.ravel()[np.lexsort([key.ravel() for key in keys])[0]]

    def effect(name: str) -> float:
        nudged = model.with_params({name: model.params[name] * (1 + 1e-5)})
        moved = (
            as_computed(jaxeco.equilibria(nudged, **subject.where))["eigenvalues"].values.ravel()
            - watched
        )
        moved = moved[np.isfinite(moved)]
        return rounded(abs(moved[np.abs(moved).argmin()].real)) if moved.size else np.inf

    return sorted(names, key=effect, reverse=True)[:_MOST_MOVED]


def _candidates(subject: Subject) -> list[str]:
    """The parameters that the report may choose to vary."""
    if subject.vary or len(subject.model.states) > _MOST_STATES:
        return []
    # To change one of these alone would end a conserved total, or a tally.
    held, params = subject.space.fragile | subject.space.total_setters, subject.model.params
    return [k for k, v in params.items() if v.ndim == 0 and 0 < abs(v) < np.inf and k not in held]


def _acting(subject: Subject, names: list[str]) -> list[str]:
    """Without those that cancel or that no rate reads, such as a compartment's size or a dose."""
    space, count = subject.space, len(names) + 1
    x = space.scale * np.random.default_rng(0).uniform(0.5, 1.5, space.size)
    factors = 1 + 0.3 * np.eye(count)
    varied = {name: subject.model.params[name] * factors[i] for i, name in enumerate(names)}
    rates, terms = sample(space.model, varied, np.tile(x, (count, 1)), 0.0)
    is_idle = (np.abs(rates[:-1] - rates[-1]) <= _ROUNDING * terms[-1]).all(axis=1)
    return [name for name, idle in zip(names, is_idle, strict=True) if not idle] or names


def nearest(section: Section, subject: Subject, chosen: list[str]) -> list[str] | None:
    """If a point is found, gives the parameters by how far they move to reach it."""
    model = subject.model
    if not subject.is_autonomous:
        return section.does_not_apply("the rates depend on time, so there are no equilibria.")
    if len(subject.states) - len(subject.space.laws) < 2:
        return section.does_not_apply(
            "a model with one state that is free to move cannot oscillate."
            if len(model.states) > 1
            else "a model with one state cannot oscillate."
        )
    if not subject.vary and not chosen:
        return _nothing_to_vary(section, subject)
    bounds = {name: around(model, name) for name in chosen} or {
        name: (min(low, float(model.params[name])), max(high, float(model.params[name])))
        for name, (low, high) in subject.vary.items()
    }
    made = call("nearest_hopf", subject.made, bounds).named("nearest")
    result = made.value
    if result["found"].item():
        _describe_nearest(section, subject, made)
    else:
        section.find(f"None was found for {_in_words(bounds)}{_caveat(result)}.")
    why = " The report chose these parameters, for their effect on stability." if chosen else ""
    section.say(
        f"Searched: {result.attrs['searched']}.{why} The distance is the length of the relative "
        "changes; moving other parameters too may give a closer point.",
        "aside",
    )
    _notes(section, result)
    if not result["found"].item():
        return None
    return result["parameter"].values[np.argsort(-abs(result["relative_change"].values))].tolist()


def _describe_nearest(section: Section, subject: Subject, made: Made) -> None:
    result, states = made.value, subject.states
    names, period = result["parameter"].values, 2 * np.pi / result["omega"].item()
    place = equalities(names, (result[name].item() for name in names), 5)
    section.find(
        f"A {result['criticality'].item()} Hopf point lies {percent(result['distance'].item())} "
        f"away, at {place}. Oscillations there have a period of {shown(period, 4)}."
    )
    if not result["others_stable"].item():
        section.find(
            "That equilibrium is unstable in another direction, so runs will not stay near."
        )
    columns = (result[key].values for key in ("current", "nearest", "at_bound"))
    header = ["Parameter", "Now", "At the Hopf point", "On its bound"]
    section.table(header, zip(names, *columns, strict=True))
    header = [*states, "Angular frequency", "First Lyapunov coefficient"]
    section.table(header, [[result[key].item() for key in (*states, "omega", "l1")]])
    if len(names) > 1:
        caption = "The change in each parameter that reaches the Hopf point."
        section.figure(call("plot", made), "nearest-hopf", caption)


def diagrams(section: Section, subject: Subject, chosen: list[str]) -> None:
    model, forced = subject.model, subject.is_forced
    if forced and model.period is None:
        return section.does_not_apply("the rates depend on time, and the model gives no period.")
    if forced:
        names = _candidates(subject)
        chosen = (strengths_of_forcing(subject, names) or _acting(subject, names))[:1]
    ranges = subject.vary or (_telling_range(subject, chosen) if chosen else {})
    if not ranges:
        return _nothing_to_vary(section, subject)
    if not subject.vary:
        why = "" if forced else ", for its effect on stability"
        section.say(
            f"The report chose {_in_words(ranges)}{why}. Choose others with --vary NAME=LOW:HIGH.",
            "aside",
        )
    for number, (name, ends) in enumerate(ranges.items(), 1):
        section.heading(f"Varying {_in_words({name: ends})}")
        _branches(section, subject, {name: ends}, f"diagram-{number}")
        if forced or model.events or has_jumps(model._equations):
            _scan(section, subject, {name: ends}, f"scan-{number}")
    if len(ranges) == 2 and not forced and not model.events:
        section.heading(f"Varying {' and '.join(ranges)} together")
        _branches(section, subject, ranges, "curves")


def _telling_range(subject: Subject, chosen: list[str]) -> dict[str, tuple[float, float]]:
    """Half to twice the first parameter's value, or else as far as the nearest bifurcation."""
    model, places = subject.model, []
    usual = {chosen[0]: around(model, chosen[0])}

    def specials(name: str, ends: tuple[float, float]) -> np.ndarray:
        result = jaxeco.branches(model, {name: ends}, cycles=False, max_steps=_BRANCH_STEPS)
        return result[f"special_{name}"].values

    if subject.is_forced and strengths_of_forcing(subject, chosen[:1]):
        # From no forcing at all. A share, such as a relative amplitude, ends at 1.
        value = float(model.params[chosen[0]])
        far = 2 * value if abs(value) > 1 else float(np.clip(2 * value, -1, 1))
        return {chosen[0]: (min(far, 0.0), max(far, 0.0))}
    if subject.is_forced or model.events or len(specials(chosen[0], usual[chosen[0]])):
        return usual
    for name in chosen:
        value = float(model.params[name])
        low, high = sorted((value / _WIDEST, value * _WIDEST))
        # The nearest to within a factor of two; among those, the most influential parameter's.
        places += [
            (round(abs(np.log2(at / value))), name, at) for at in specials(name, (low, high))
        ]
    if not places:
        return usual
    _, name, at = min(places, key=lambda place: place[0])
    ends = [*around(model, name), at / 2, at * 2]
    return {name: (rounded(min(ends)), rounded(max(ends)))}


def _branches(section: Section, subject: Subject, ranges: dict, figure: str) -> None:
    options = {"max_steps": _BRANCH_STEPS} | ({"doublings": 1} if len(ranges) == 1 else {})
    options |= {key: value for key, value in subject.where.items() if key == "engine"}
    made = call("branches", subject.made, ranges, **options).named("branches")
    result, states = made.value, subject.states
    kinds = [_KINDS.get(kind, kind.replace("_", " ")) for kind in result["special_kind"].values]
    tally = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
    points = f"{counted(len(kinds), 'special point')} ({tally})" if kinds else "no special point"
    section.find(f"For {_in_words(ranges)}, found {points}{_caveat(result)}.")
    if kinds:
        keys = (*ranges, *states, "period", *["criticality"] * ("branch_periods" not in result))
        rows = zip(kinds, *(result[f"special_{key}"].values for key in keys), strict=True)
        header = ["Kind", *ranges, *states, "Period", "Criticality"][: 1 + len(keys)]
        section.table(header, sorted(rows, key=lambda row: row[1]))
    if result.sizes["point"]:
        what = "Equilibria and cycles" if len(ranges) == 1 else "Curves of bifurcations"
        what = "Forced cycles" if "branch_periods" in result else what
        caption = f"{what}, followed for up to {_BRANCH_STEPS} steps each way along a branch."
        drawn = call("plot", made) if len(ranges) == 1 else _over_a_scan(subject, ranges, made)
        under = f" The regions are what {_SCAN_STARTS} starts reach at each point." * (
            len(ranges) > 1
        )
        section.figure(drawn, figure, caption + under)
    _notes(section, result)


def _over_a_scan(subject: Subject, ranges: dict, curves: Made) -> Made:
    points = {name: spaced(low, high, _PLANE_POINTS) for name, (low, high) in ranges.items()}
    budget = {"max_steps": subject.max_steps, **subject.where}
    scan = call("scan", subject.made, points, starts(subject, _SCAN_STARTS), **budget).named("scan")
    regions = call("plot", scan).named("regions")
    axes = Made(regions.value.axes[0], "regions.axes[0]", regions.setup)
    return call("plot", curves, ax=axes)


def _scan(section: Section, subject: Subject, ranges: dict, figure: str) -> None:
    [(name, (low, high))] = ranges.items()
    points, tried = {name: spaced(low, high, _SCAN_POINTS)}, starts(subject, _SCAN_STARTS)
    budget = {"max_steps": subject.max_steps, **subject.where}
    made = call("scan", subject.made, points, tried, **budget).named("scan")
    result = made.value
    regimes = "; ".join(dict.fromkeys(regimes_in_words(result)))
    section.find(f"For {_in_words(ranges)}, the regimes are: {regimes}.")
    caption = (
        f"The attractors that {_SCAN_STARTS} starts reach at each of {_SCAN_POINTS} values, with "
        "any tori and chaos."
    )
    section.figure(call("plot", made), figure, caption)
    reasons = result["unresolved_reason"].values[result["unresolved"].values > 0]
    for code, count in zip(*np.unique(reasons, return_counts=True), strict=True):
        why = advice(code)
        section.leave_open(
            f"Some starts were given no attractor at {count} values of {name}. {why}"
        )


def _nothing_to_vary(section: Section, subject: Subject) -> None:
    if any(value.ndim == 0 for value in subject.model.params.values()):
        section.find("Not computed: name a parameter with --vary NAME=LOW:HIGH.")
    else:
        section.does_not_apply("the model has no parameter that is a single number.")


def _caveat(result: xr.Dataset) -> str:
    return "" if result["complete"].item() else ", in a search that was not complete"


def _notes(section: Section, result: xr.Dataset) -> None:
    for note in json.loads(result.attrs["notes"]):
        section.leave_open(note)


def _in_words(ranges: dict[str, tuple[float, float]]) -> str:
    return " and ".join(
        f"{k} from {shown(low)} to {shown(high)}" for k, (low, high) in ranges.items()
    )
