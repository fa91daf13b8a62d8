"""The search of one set of members: a thorough one, and a quick one from starts known to work."""

import dataclasses
from enum import IntEnum

import numpy as np

from jaxeco._engines.whole_arrays import is_large
from jaxeco._equilibria.find import roots as rooting
from jaxeco._equilibria.find.bracket import crossings
from jaxeco._equilibria.find.faces import NUDGE
from jaxeco._equilibria.find.homotopy import saturated
from jaxeco._equilibria.find.newton import Starts
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.find.roots import Roots
from jaxeco._symbolic.sampler import sample
from jaxeco._system.chart.space import Cases
from jaxeco._system.chart.totals import onto_totals

MAX_ON_A_FACE = 1000
_ROUNDS = 6
# A root is at least this sensitive to its rates if a twin lies within a few times its size.
_NEAR_A_FOLD = 100
# The starts on a face of a large model, times its states; and the paths from them to be followed.
_LARGE_STARTS, _PATHS = 1024, 2
_RUNS_AT_ONCE = 2**19
# For one member in one round, which bounds the memory that it takes.
_MOST_RUNS = 2**21


class Outcome(IntEnum):
    """How the search of a member ended."""

    # 0 is "not run": unwritten Zarr cells read as zero.
    NOT_RUN = 0
    OK = 1
    NONE_FOUND = 2
    UNDEFINED = 3
    UNFINISHED = 4


MESSAGES = {
    Outcome.NONE_FOUND: "No equilibrium was found in the region searched.",
    Outcome.UNDEFINED: "The search failed: the rates are NaN or infinite. Check the parameters.",
    Outcome.UNFINISHED: (
        "The search failed: it was still finding new equilibria when it stopped. "
        "Give every state a range, or narrow it with present= and absent=."
    ),
}


@dataclasses.dataclass(eq=False)
class Findings:
    """What has been found so far. `continua` has the points that lie on one."""

    isolated: Roots
    continua: Roots
    # For each member: the rates are defined somewhere inside; new roots were still turning up.
    defined: np.ndarray
    unfinished: np.ndarray


def _no_findings(region: Region, cases: Cases) -> Findings:
    none = rooting.no_roots(region)
    return Findings(none, none, np.zeros(cases.count, bool), np.zeros(cases.count, bool))


def _place(region: Region, roots: Roots) -> np.ndarray:
    """One number for each pair of member and face."""
    return roots.member * len(region.faces) + roots.face


def by_centrality(region: Region, roots: Roots) -> Roots:
    """By member and face, and then those nearest the states' usual sizes first."""
    relative = np.where(region.signed, 1 + np.abs(roots.x / region.centre), roots.x / region.centre)
    remoteness = np.abs(np.log(np.where(relative > 0, relative, 1))).sum(axis=1)
    return roots[np.lexsort((remoteness, _place(region, roots)))]


def _most_central(region: Region, roots: Roots, most: int) -> Roots:
    """At most `most` roots for each member and face."""
    roots = by_centrality(region, roots)
    places = _place(region, roots)
    return roots[np.arange(len(roots)) - np.searchsorted(places, places) < most]


def _add(region: Region, cases: Cases, findings: Findings, found: Roots) -> Roots:
    """Record some roots, and give those that are new and isolated."""
    distinct, new = rooting.merged(region, findings.isolated, found)
    kept = np.ones(len(distinct), bool)
    suspects = np.flatnonzero(new & (distinct.condition > rooting.DELICATE))
    kept[suspects] = ~_add_continua(region, cases, findings, distinct[suspects])
    if len(findings.continua):
        beside = np.isin(_place(region, distinct), _place(region, findings.continua))
        kept &= ~(beside & (distinct.condition > 1e7))
    findings.isolated = distinct if kept.all() else distinct[kept]
    return distinct[new & kept]


def _add_continua(region: Region, cases: Cases, findings: Findings, suspects: Roots) -> np.ndarray:
    """Record those of the roots that lie on a continuum, and say which they are."""
    spread = rooting.on_continuum(region, cases, suspects)
    if spread.any():
        findings.continua = rooting.joined([findings.continua, suspects[spread]])
    return spread


def _explore(
    region: Region,
    cases: Cases,
    findings: Findings,
    member: np.ndarray,
    face: np.ndarray,
    starts: Starts,
    walk: bool | np.ndarray = True,
) -> Roots:
    """Run some starts, then walk from each new root to its neighbours. Gives the new roots.

    `walk` may say on which faces. Elsewhere, only a root that may be near a fold is walked from.
    """
    found, defined = rooting.reach(region, cases, member, face, starts, skips_repeats=True)
    findings.defined[member[defined & (face == len(region.faces) - 1)]] = True
    # A shaken run cannot settle on a delicate root precisely, so it counts only on a continuum.
    rough = starts.shaken[found.run] & (found.condition > rooting.DELICATE)
    if rough.any():
        _add_continua(region, cases, findings, found[rough])
        found = found[~rough]
    news = [_add(region, cases, findings, found)]
    while walk is not False and len(last := news[-1]) and len(news) < 4:
        last = last if walk is True else last[walk[last.face] | (last.condition > _NEAR_A_FOLD)]
        beside = rooting.neighbours(region, cases, last)
        news.append(_add(region, cases, findings, beside) if len(beside) else beside)
    return rooting.joined(news)


def begin(region: Region, cases: Cases) -> Findings:
    """Findings that hold the origin, if it is a face: there is nothing to solve for there."""
    findings = _no_findings(region, cases)
    if not region.faces[0].any():
        zeros, points = np.zeros(cases.count), np.zeros((cases.count, len(region.centre)))
        whole = zeros.astype(int)
        findings.isolated = Roots(
            np.arange(cases.count), whole, points, points, zeros, zeros, whole
        )
        findings.defined[:] = len(region.faces) == 1
    return findings


def starts_per_face(region: Region, effort: float) -> np.ndarray:
    """How many starts each face gets in a round: more with each state, fewer if faces are many."""
    counts = 40.0 * region.faces.sum(axis=1)
    if is_large(region.model):
        counts = np.minimum(counts, _LARGE_STARTS // len(region.centre))
    counts[region.barren & ~(region.faces & region.fed).any(axis=1)] = 0
    counts *= min(1, 2**16 / max(counts.sum(), 1))
    counts = np.where(counts > 0, np.maximum(counts, 10), 0)
    counts[-1] = max(counts[-1], 10 * region.faces[-1].any())
    return np.ceil(min(effort, _MOST_RUNS / max(counts.sum(), 1)) * counts).astype(int)


def _round(
    region: Region, cases: Cases, findings: Findings, places: np.ndarray, effort: float, number: int
) -> np.ndarray:
    """Search the given pairs of member and face from fresh starts; give those with new roots."""
    counts = starts_per_face(region, effort)
    spread = region.spread(np.arange(counts.max()) + number * 2**32)
    firsts, listed = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    each = np.arange(len(listed)) - firsts[listed]
    table = region.starts(listed, *(column[each] for column in spread))
    fruitful = [np.zeros(0, int)]
    # Whole members at a time, so that what one finds never depends on the others.
    group = places // len(region.faces) // max(1, _RUNS_AT_ONCE // max(counts.sum(), 1))
    for part in np.split(places, np.flatnonzero(np.diff(group)) + 1):
        member, face = np.divmod(part, len(region.faces))
        runs = counts[face]
        which = np.arange(runs.sum()) - np.repeat(np.cumsum(runs) - runs, runs)
        member, face = np.repeat(member, runs), np.repeat(face, runs)
        new = _explore(region, cases, findings, member, face, table.taken(firsts[face] + which))
        # Rounding alone makes ever more roots out of one that is at a threshold.
        fruitful.append(_place(region, new)[new.condition < 1e11])
    return np.unique(np.concatenate(fruitful))


def _along_paths(region: Region, cases: Cases, findings: Findings) -> None:
    """Newton's method seldom converges from afar in many dimensions, and a homotopy mostly does."""
    is_run = region.faces.any(axis=1, keepdims=True) & np.ones((cases.count, 1, _PATHS), bool)
    member, face, turn = np.nonzero(is_run)
    present, sizes = region.faces[face], 1e-2 ** turn[:, None] * region.centre
    start = np.where(
        present, np.where(region.signed, np.mean(region.box, axis=0) + 0.1 * sizes, sizes), 0.0
    )
    if cases.laws is not None:
        start = onto_totals(region.space, cases.laws[member], start)
    nudges = ~present * region.nudged[face, None] * NUDGE * region.centre
    x, has_ended = saturated(region, cases, member, start + nudges, present)
    rows = np.flatnonzero(has_ended & ~(present & region.absent(x) & ~region.fed).any(axis=1))
    x = np.where(present & region.absent(x), 1e-15 * region.centre, x)[rows]
    _explore(region, cases, findings, member[rows], face[rows], region.starts_near(face[rows], x))


def from_points(
    region: Region, cases: Cases, member: np.ndarray, face: np.ndarray, x: np.ndarray
) -> Findings:
    """The roots beside some points, each of its own member and face."""
    findings = begin(region, cases)
    _explore(region, cases, findings, member, face, region.starts_near(face, x), walk=False)
    inside = np.tile(region.centre * region.faces[-1], (cases.count, 1))
    findings.defined[:] = ~np.isnan(sample(region.model, cases.varied, inside)[0]).all(axis=1)
    findings.defined[member] = True
    return findings


def first_look(region: Region, cases: Cases, effort: float) -> Findings:
    """One round on every face."""
    findings = begin(region, cases)
    if is_large(region.model):
        _along_paths(region, cases, findings)
    _round(region, cases, findings, np.arange(cases.count * len(region.faces)), effort, 0)
    return findings


def thorough(
    region: Region, cases: Cases, effort: float, findings: Findings | None = None
) -> Findings:
    """After a first look, rounds of fresh starts, until a round finds nothing new on a face."""
    findings = findings or first_look(region, cases, effort)
    places = np.arange(cases.count * len(region.faces))
    for number in range(1, _ROUNDS + 1):
        places = _round(region, cases, findings, places, effort * 2 ** (number - 1), number)
        held, counts = np.unique(_place(region, findings.isolated), return_counts=True)
        overfull = held[counts > MAX_ON_A_FACE]
        findings.unfinished[overfull // len(region.faces)] = True
        places = np.setdiff1d(places, overfull)
        if not len(places):
            break
    findings.unfinished[places // len(region.faces)] = True
    if findings.unfinished.any():
        findings.isolated = _most_central(region, findings.isolated, MAX_ON_A_FACE)
    open_members = ~findings.unfinished
    for _ in range(_ROUNDS):
        member, face, x = crossings(region, cases, findings.isolated)
        member, face, x = (column[open_members[member]] for column in (member, face, x))
        if not len(member):
            break
        new = _explore(region, cases, findings, member, face, region.starts_near(face, x))
        open_members = np.isin(np.arange(cases.count), new.member)
        if not len(new):
            break
    return findings


def quick(
    region: Region, cases: Cases, face: np.ndarray, starts: Starts, walk: bool | np.ndarray = True
) -> Findings:
    """Search every member from the same few starts."""
    findings = begin(region, cases)
    member = np.repeat(np.arange(cases.count), len(face))
    which = np.tile(np.arange(len(face)), cases.count)
    _explore(region, cases, findings, member, face[which], starts.taken(which), walk)
    return findings
