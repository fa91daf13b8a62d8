"""Equilibria as arrays over members, and those arrays as a dataset."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._core.results import result_attrs, to_json
from jaxeco._engines.whole_arrays import ATTRS, is_large
from jaxeco._equilibria.classify.census import Census, stability
from jaxeco._equilibria.classify.spectrum import KINDS, NON_HYPERBOLIC, SINGULAR, SLIDING
from jaxeco._equilibria.find.mixtures import MOST_SETS
from jaxeco._equilibria.find.region import Region
from jaxeco._equilibria.find.search import MESSAGES, Outcome
from jaxeco._equilibria.plan import Plan
from jaxeco._system.analysis import Chunks, Merged, Piece, Variables, by_member
from jaxeco._system.chart.laws import formula
from jaxeco._system.chart.space import MOST_TOTALS_NOTED

FAILED = "search failed"
NONE_FOUND = "no equilibrium found"
NONE_STABLE = "no stable equilibrium"
NONE_STABLE_OR_SINGULAR = "none stable, singular points aside"
UNDECIDED = "undecided (non-hyperbolic)"

# Each variable's dimensions after the ensemble's. The states and the tallies' rates are as `stable`.
_DIMS: dict[str, tuple[str, ...]] = {
    "eigenvalues": ("equilibrium", "mode"),
    **dict.fromkeys(
        ("stable", "kind", "continuum", "in_range", "reproduction_number"), ("equilibrium",)
    ),
    **dict.fromkeys(("invasion_rate", "invasion_group"), ("equilibrium", "state")),
    **dict.fromkeys(("n_equilibria", "n_stable", "regime", "ok", "status"), ()),
    "conserved_weights": ("conserved", "state"),
    "conserved_total": ("conserved",),
}
NAMES = {*_DIMS, *(dim for dims in _DIMS.values() for dim in dims)}
PADDING = {"eigenvalues": complex(np.nan, np.nan), "invasion_group": -1}
_LAWS = ("conserved_weights", "conserved_total")


def variables_of(
    plan: Plan, indices: np.ndarray, census: Census, more: Mapping[str, np.ndarray]
) -> Variables:
    """Those of the members with these flat indices.

    `equilibrium` is as long as these members need. `more` has a value for each row of `census`.
    """
    region, member, x = plan.region, census.roots.member, census.roots.x
    x = np.asfortranarray(x)
    counts = np.bincount(member, minlength=len(indices))
    space, cases = region.space, region.space.cases_of(indices)
    pattern, stable = region.pattern(x), stability(region, cases, census)
    order = _order(region, member, pattern, x)
    groups = np.append(np.flatnonzero(~space.is_tally), -1).astype(
        np.int8 if len(space.is_tally) < 128 else np.int16
    )
    columns = {
        **space.named(x),
        "eigenvalues": census.eigenvalues,
        "stable": stable,
        "kind": np.array(KINDS, object)[census.kind],
        "continuum": census.continuum,
        "in_range": region.in_range(x),
        "invasion_rate": space.with_tallies(census.invasion_rate),
        "invasion_group": space.with_tallies(groups[census.invasion_group], -1),
        **more,
    }
    if space.tallies:
        columns |= space.named_rates(space.tally_rates(cases[member].varied, x))
    rows = {k: (_DIMS.get(k, ("equilibrium",)), v[order]) for k, v in columns.items()}
    rows[""] = (), np.where(stable, pattern, -1)[order]
    variables = by_member(member[order], len(indices), rows, PADDING | {"": -1})
    arrays = {
        "n_equilibria": np.where(census.outcome == Outcome.UNDEFINED, -1, counts).astype(np.int32),
        "n_stable": variables["stable"][1].sum(axis=1, dtype=np.int32),
        "regime": _regimes(region, census, pattern, variables.pop("")[1]),
        "ok": census.outcome <= Outcome.NONE_FOUND,
        "status": census.outcome,
    }
    arrays["n_stable"][census.outcome == Outcome.UNDEFINED] = -1
    if (laws := cases.laws) is not None:
        weights = space.with_tallies(laws[:, :, :-1], 0.0)
        arrays |= {"conserved_weights": weights, "conserved_total": laws[:, :, -1]}
    return variables | {name: (_DIMS[name], values) for name, values in arrays.items()}


def _order(region: Region, member: np.ndarray, pattern: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By member, with the fewest states first."""
    states = np.count_nonzero(~region.absent(x).T, axis=0)
    place = (member * (region.size + 1) + states) * (pattern.max(initial=0) + 1) + pattern
    order = np.argsort(place, kind="stable")
    is_tied = np.diff(place[order]) == 0
    tied = np.flatnonzero(np.r_[is_tied, False] | np.r_[False, is_tied])
    # Rounding keeps the order from hanging on the last digits.
    values = x[order[tied]].T[:3][::-1].astype(np.float32)
    order[tied] = order[tied][np.lexsort((*values, place[order[tied]]))]
    return order


def _regimes(
    region: Region, census: Census, pattern: np.ndarray, stable_patterns: np.ndarray
) -> np.ndarray:
    """Each member's stable equilibria, named by the states that are present in them."""
    scrambled = (stable_patterns + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    keys = (scrambled * (scrambled >> np.uint64(29))).sum(axis=1)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    numbers, rows = np.unique(pattern, return_index=True)
    faces = dict(zip(numbers.tolist(), ~region.absent(census.roots.x[rows]), strict=True))
    names = np.array([_regime(region, faces, stable_patterns[row]) for row in first], object)[which]
    none_stable = (stable_patterns >= 0).sum(axis=1) == 0
    for rows, name in [
        (census.kind == SINGULAR, NONE_STABLE_OR_SINGULAR),
        ((census.kind == NON_HYPERBOLIC) & (census.growing == 0), UNDECIDED),
    ]:
        members = census.roots.member[rows]
        names[members[none_stable[members]]] = name
    names[census.outcome == Outcome.NONE_FOUND] = NONE_FOUND
    names[census.outcome > Outcome.NONE_FOUND] = FAILED
    return names


def _regime(region: Region, faces: Mapping[int, np.ndarray], patterns: np.ndarray) -> str:
    names = []
    for pattern, count in Counter(patterns[patterns >= 0].tolist()).items():
        states = np.compress(faces[pattern], region.model.states).tolist()
        name = " + ".join(region.model._about.layout.gathered(states)) or "all absent"
        names.append(name if count == 1 else f"{name} ({count} equilibria)")
    return " or ".join(names) or NONE_STABLE


def piece(plan: Plan, variables: Variables, settings: Mapping[str, Any]) -> Piece:
    region, states = plan.region, np.array(plan.region.model.states)
    attrs = result_attrs(
        "equilibria",
        plan.members,
        settings,
        searched=searched(plan),
        fed=to_json(states[region.fed].tolist()),
        signed=to_json(states[region.signed].tolist()),
        **region.space.attrs,
        **(ATTRS if is_large(region.model) else region.engine.attrs),
    )
    arrays = {name: values for name, (_, values) in variables.items()}
    digest = {
        "status": np.bincount(arrays["status"], minlength=max(Outcome) + 1).tolist(),
        "continuum": bool(arrays["continuum"].any()),
        "sliding": bool(plan.on_switches and (arrays["kind"] == KINDS[SLIDING]).any()),
    }
    return Piece(variables, attrs, digest, _extremes(arrays))


def _extremes(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The conservation laws of the members at which any of their numbers is least or greatest."""
    if _LAWS[0] not in arrays:
        return {}
    numbers = np.hstack([arrays[name].reshape(len(arrays[name]), -1) for name in _LAWS])
    is_missing = np.isnan(numbers)
    rows = np.r_[
        0,
        is_missing.argmax(axis=0),
        np.where(is_missing, np.inf, numbers).argmin(axis=0),
        np.where(is_missing, -np.inf, numbers).argmax(axis=0),
    ]
    return {name: arrays[name][rows] for name in _LAWS}


def merged(plan: Plan, chunks: Chunks) -> Merged:
    """The notes and the totals' names, which speak of all the members."""
    held = [chunks.held(chunk) for chunk in range(len(chunks.digests))]
    laws = {name: np.concatenate([own[name] for own in held]) for name in held[0]}
    names = _law_names(laws["conserved_weights"], plan.members.model.states) if laws else []
    notes = _total_notes(names, laws["conserved_total"]) if laws else []
    coords = {"conserved": np.array(names, object)} if laws else {}
    return Merged(
        xr.Dataset(coords=coords, attrs={"notes": to_json(notes + _notes(plan, chunks.digests))})
    )


def _law_names(weights: np.ndarray, states: Sequence[str]) -> list[str]:
    weights = weights[np.isfinite(weights).all(axis=(1, 2))]
    return [
        formula(rows[0], states)
        if np.allclose(rows, rows[0], rtol=1e-7, atol=0)
        else "a weighted sum of " + ", ".join(np.array(states)[rows.any(axis=0)])
        for rows in weights.transpose(1, 0, 2)
    ]


def searched(plan: Plan) -> str:
    """The region that was searched, in words."""
    region = plan.region
    parts: dict[str, tuple[str, list[str]]] = {}
    for i, state in enumerate(region.model.states):
        span = f"{region.low[i]:g}..{region.high[i]:g}"
        if not region.faces[-1, i]:
            where = "absent"
        elif region.angles[i]:
            where = "around the circle"
        elif region.signed[i] and np.isnan(region.low[i]):
            where = "of any size"
        elif region.signed[i]:
            where = f"in {span}" + ("" if region.confined else " and beyond")
        else:
            where = "" if region.required[i] else "absent or "
            if np.isnan(region.low[i]):
                where += "of any positive size"
            else:
                where += f"in {span}" if region.confined else f"positive, in {span} and beyond"
        parts.setdefault(
            where if region.model._about.layout or is_large(region.model) else state, (where, [])
        )[1].append(state)
    count = len(region.faces)
    listed = f"{count:,} {'face' if count == 1 else 'faces'}"
    if plan.is_uninvadable:
        listed = "uninvadable ones only, " + (
            "with the faces not listed" if plan.lacks_faces else f"on {listed}"
        )
    gathered = region.model._about.layout.gathered
    words = (f"{', '.join(gathered(states))} {where}" for where, states in parts.values())
    return f"{'; '.join(words)} ({listed})"


def _total_notes(names: list[str], totals: np.ndarray) -> list[str]:
    if len(names) > MOST_TOTALS_NOTED:
        return [
            f"{names[0]} and {len(names) - 1} more totals are conserved. These equilibria are for "
            "the start's, in `conserved_total`, and their stability is among states with those."
        ]
    values = (
        f"{own[0]:.6g}" if np.allclose(own, own[0]) else "each member's own value"
        for own in totals.T
    )
    return [
        f"{name} is conserved, so each total has its own equilibria. These are for "
        f"{value}, from the start, and their stability is among states with that total."
        for name, value in zip(names, values, strict=True)
    ]


def _notes(plan: Plan, digests: list[dict[str, Any]]) -> list[str]:
    """What a reader of the table must know."""
    region, notes, size = plan.region, plan.region.space.tally_notes(), plan.members.size
    if any(digest["continuum"] for digest in digests):
        notes.append(
            "There is a continuum of equilibria. One point stands for each connected piece on a face; "
            "`continuum` is its dimension."
        )
    # Stores of format 2 may lack this entry.
    if any(digest.get("sliding") for digest in digests):
        notes.append(
            "A sliding equilibrium lies on a switch of the rates, where the flows of the two sides "
            "cancel. An infinite eigenvalue is for the way onto the switch, which takes finite time."
        )
    if region.model.events:
        notes.append(
            "No event happens at rest, so `stable` is for disturbances too small to set one off. Runs "
            "from further away may never arrive; basins shows where they go."
        )
    if len(plan.on_switches) == MOST_SETS:
        notes.append(f"Rest points were sought on only the {MOST_SETS} smallest sets of switches.")
    if plan.lacks_faces:
        notes.append(
            "The faces are too many to list. These are the ends of paths from starts with every state "
            "present, so saddles were not sought, and a community that few starts lead to can be missed."
        )
    elif is_large(region.model):
        notes.append(
            "With so many states, few starts are tried on each face. Equilibria in which like states "
            "differ widely, such as patterns over patches, can be missed."
        )
    if region.confined:
        notes.append(
            "There seems to be no end to the equilibria outside the ranges; none is listed."
        )
    for outcome, message in MESSAGES.items():
        if count := sum(digest["status"][outcome] for digest in digests):
            notes.append(message if size == 1 else f"For {count:,} of {size:,} members: {message}")
    return notes
