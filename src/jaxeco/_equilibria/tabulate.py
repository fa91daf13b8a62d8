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
from jaxeco._system.chart.laws import formula
from jaxeco._system.chart.space import MOST_TOTALS_NOTED

FAILED = "search failed"
NONE_FOUND = "no equilibrium found"
NONE_STABLE = "no stable equilibrium"
NONE_STABLE_OR_SINGULAR = "none stable, singular points aside"
UNDECIDED = "undecided (non-hyperbolic)"

# For each array: its dimensions after the ensemble's, and what pads it along `equilibrium`.
LAYOUT: dict[str, tuple[tuple[str, ...], Any]] = {
    "x": (("equilibrium", "state"), np.nan),
    "tally_rates": (("equilibrium", "tally"), np.nan),
    "eigenvalues": (("equilibrium", "mode"), complex(np.nan, np.nan)),
    "stable": (("equilibrium",), False),
    "kind": (("equilibrium",), ""),
    "continuum": (("equilibrium",), 0),
    "in_range": (("equilibrium",), False),
    "invasion_rate": (("equilibrium", "state"), np.nan),
    "invasion_group": (("equilibrium", "state"), -1),
    "reproduction_number": (("equilibrium",), np.nan),
    "n_equilibria": ((), None),
    "n_stable": ((), None),
    "regime": ((), None),
    "ok": ((), None),
    "status": ((), None),
    "conserved_weights": (("conserved", "state"), None),
    "conserved_total": (("conserved",), None),
}
NAMES = {*LAYOUT, *(dim for dims, _ in LAYOUT.values() for dim in dims)} - {
    "x",
    "tally",
    "tally_rates",
}


def arrays_of(
    plan: Plan, indices: np.ndarray, census: Census, more: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The arrays in `LAYOUT` for the members with these flat indices, members first.

    `equilibrium` is as long as these members need. `more` has a value for each row of `census`.
    """
    region, member, x = plan.region, census.roots.member, census.roots.x
    counts = np.bincount(member, minlength=len(indices))
    space, cases = region.space, region.space.cases_of(indices)
    pattern, stable = region.pattern(x), stability(region, cases, census)
    # Fewest states first. Rounding keeps the order from hanging on the last digits.
    values = x.T[:3][::-1].astype(np.float32)
    order = np.lexsort((*values, pattern, (~region.absent(x)).sum(axis=1), member))
    slot = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    source = np.full((len(indices), counts.max(initial=0)), len(order))
    source[member[order], slot] = order
    groups = np.append(np.flatnonzero(~space.is_tally), -1).astype(
        np.int8 if len(space.is_tally) < 128 else np.int16
    )
    columns = {
        "x": space.with_tallies(x),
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
        columns["tally_rates"] = space.tally_rates(cases[member].varied, x)
    arrays = {name: _gathered(column, source, LAYOUT[name][1]) for name, column in columns.items()}
    arrays |= {
        "n_equilibria": np.where(census.outcome == Outcome.UNDEFINED, -1, counts).astype(np.int32),
        "n_stable": arrays["stable"].sum(axis=1, dtype=np.int32),
        "regime": _regimes(
            region, census, pattern, _gathered(np.where(stable, pattern, -1), source, -1)
        ),
        "ok": census.outcome <= Outcome.NONE_FOUND,
        "status": census.outcome,
    }
    arrays["n_stable"][census.outcome == Outcome.UNDEFINED] = -1
    if (laws := cases.laws) is not None:
        weights = space.with_tallies(laws[:, :, :-1], 0.0)
        arrays |= {"conserved_weights": weights, "conserved_total": laws[:, :, -1]}
    return arrays


def _gathered(column: np.ndarray, source: np.ndarray, padding: Any) -> np.ndarray:
    padded = np.concatenate([column, np.full((1, *column.shape[1:]), padding, column.dtype)])
    return padded.take(source, axis=0)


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


def store(
    whole: dict[str, np.ndarray], size: int, rows: np.ndarray, part: Mapping[str, Any]
) -> None:
    """Write a chunk's arrays into those of all `size` members, which widen as they need to."""
    for name, values in part.items():
        padding = LAYOUT[name][1]
        if padding is None:
            whole.setdefault(name, np.zeros((size, *values.shape[1:]), values.dtype))[rows] = values
            continue
        if name not in whole or whole[name].shape[1] < values.shape[1]:
            wider = np.full((size, *values.shape[1:]), padding, values.dtype)
            if name in whole:
                wider[:, : whole[name].shape[1]] = whole[name]
            whole[name] = wider
        whole[name][rows, : values.shape[1]] = values


def dataset(
    plan: Plan, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]
) -> xr.Dataset:
    """The result for the whole ensemble."""
    members, region = plan.members, plan.region
    states = members.model.states
    variables: dict[str, Any] = {}
    for name, values in arrays.items():
        dims = (*members.dims, *LAYOUT[name][0])
        values = values.reshape((*members.shape, *values.shape[1:]))
        if name == "x":
            variables |= {state: (dims[:-1], values[..., i]) for i, state in enumerate(states)}
        elif name == "tally_rates":
            variables |= {k: (dims[:-1], v) for k, v in region.space.named_rates(values).items()}
        else:
            variables[name] = (dims, values)
    coords = members.coords(starts=False) | {"state": np.array(states, object)}
    if region.space.laws:
        coords["conserved"] = np.array(_law_names(arrays["conserved_weights"], states), object)
    attrs = result_attrs(
        "equilibria",
        members,
        settings,
        searched=searched(plan),
        notes=to_json(_notes(plan, arrays)),
        fed=to_json(np.array(region.model.states)[region.fed].tolist()),
        signed=to_json(np.array(region.model.states)[region.signed].tolist()),
        **region.space.attrs,
        **(ATTRS if is_large(region.model) else region.engine.attrs),
    )
    # These label other variables, and so stay out of a table's columns.
    labels = {k: variables.pop(k) for k in ("invasion_group", "conserved_weights") if k in arrays}
    result = xr.Dataset(variables, coords | labels, attrs)
    result["status"].attrs = {
        "flag_values": [int(code) for code in Outcome],
        "flag_meanings": " ".join(code.name.lower() for code in Outcome),
    }
    return result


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


def _notes(plan: Plan, arrays: Mapping[str, np.ndarray]) -> list[str]:
    """What a reader of the table must know."""
    region, notes, size = plan.region, [], plan.members.size
    if region.space.laws:
        names, totals = (
            _law_names(arrays["conserved_weights"], plan.members.model.states),
            arrays["conserved_total"],
        )
        if is_many := len(names) > MOST_TOTALS_NOTED:
            notes.append(
                f"{names[0]} and {len(names) - 1} more totals are conserved. These equilibria are for "
                "the start's, in `conserved_total`, and their stability is among states with those."
            )
        for name, total in () if is_many else zip(names, totals.T, strict=True):
            value = f"{total[0]:.6g}" if np.allclose(total, total[0]) else "each member's own value"
            notes.append(
                f"{name} is conserved, so each total has its own equilibria. These are for "
                f"{value}, from the start, and their stability is among states with that total."
            )
    notes += region.space.tally_notes()
    if arrays["continuum"].any():
        notes.append(
            "There is a continuum of equilibria. One point stands for each connected piece on a face; "
            "`continuum` is its dimension."
        )
    if plan.on_switches and (arrays["kind"] == KINDS[SLIDING]).any():
        notes.append(
            "A sliding equilibrium lies on a switch of the rates, where the flows of the two sides "
            "cancel. An infinite eigenvalue is for the way onto the switch, which takes finite time."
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
        if count := int((arrays["status"] == outcome).sum()):
            notes.append(message if size == 1 else f"For {count:,} of {size:,} members: {message}")
    return notes
