"""Basin maps, the attractors' orbits, and their shares."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxeco._core import InputError, checks
from jaxeco._core.results import has_noise, tallies_of
from jaxeco._plots.attractors import own_ends, probabilities
from jaxeco._plots.attractors.attractor_colours import of_attractors
from jaxeco._plots.drawing import classes, style


def draw(
    result: xr.Dataset,
    ax: Axes | None,
    *,
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    state: str | None = None,
    attractor: int | None = None,
) -> Figure:
    """`kind` is "map", "ends" (of `state`), "orbits" or "shares"; `x` and `y` choose the axes, and `z`
    a third for orbits. With noise the map is of probabilities, and `attractor` chooses one outcome."""
    is_noisy, kinds = has_noise(result), ["map", "ends", "orbits", "shares"]
    has_map = bool(classes.varying(result, "unresolved" if is_noisy else "label"))
    usual = "orbits" if z or not has_map else "ends" if state or _families(result).any() else "map"
    if is_noisy:
        usual, kinds = "map" if has_map else "shares", [own for own in kinds if own != "ends"]
    kind = checks.one_of("kind", kind or usual, kinds)
    if attractor is not None and not (is_noisy and kind == "map"):
        raise InputError("attractor= chooses one of the maps of probability that noise gives.")
    if kind in ("map", "ends") and not has_map:
        raise InputError('There is one start, and so no map. Use kind="orbits".')
    if state and kind != "ends":
        raise InputError('state= chooses what kind="ends" shows. Here, use x= and y=.')
    if z and (kind != "orbits" or (ax is not None and ax.name != "3d")):
        raise InputError(
            'z= is a third axis for kind="orbits". Axes of your own need projection="3d".'
        )
    if z and ax is None:
        ax = style.new_figure((6.4, 6.0)).add_subplot(projection="3d")
    if is_noisy and kind == "map":
        return probabilities.draw(result, ax, attractor_names(result), attractor, x=x, y=y)
    figure, ax = style.figure_and_axes(ax, (6.0, 5.4))
    if kind == "ends":
        own_ends.draw(ax, result, state, x, y)
        return figure
    colours = of_attractors(result).tolist()
    names, shares = attractor_names(result), result["share"].values
    unresolved = 1 - shares.sum()
    if unresolved > 1e-12:
        names, colours = [*names, "unresolved"], [*colours, style.UNRESOLVED]
        shares = [*shares, unresolved]
    if kind == "shares":
        _shares(ax, result, names, colours, shares)
        return figure
    if kind == "map":
        _map(ax, result, x, y)
    else:
        _orbits(ax, result, x, y, z)
    labels = [f"{name}: {_percent(share)}" for name, share in zip(names, shares, strict=True)]
    style.legend(ax, [Patch(color=colour) for colour in colours], labels, **style.BELOW)
    return figure


def _families(result: xr.Dataset) -> np.ndarray:
    """Which attractors are families. Results from before there were any have no `continuum`."""
    is_known = "continuum" in result and "continuum" not in style.states_of(result)
    return result["continuum"].values > 0 if is_known else np.zeros(result.sizes["attractor"], bool)


def attractor_names(result: xr.Dataset) -> list[str]:
    """Each attractor's description, with enough figures to tell it from its like."""
    names = []
    for description, period in zip(
        result["description"].values, result["period"].values, strict=True
    ):
        kind, comma, rest = str(description).partition(",")
        names.append(
            f"{kind} of period {period:.4g}{comma}{rest}"
            if np.isfinite(period)
            else str(description)
        )
    repeats = Counter(names)
    for i, name in enumerate(names):
        if repeats[name] > 1:
            own = result.isel(attractor=i)
            is_still = own["kind"].item() == "equilibrium" and not _families(result)[i]
            names[i] += "".join(
                f", {state} = {own[state].item() + 0.0:.3g}"
                if is_still
                else f", {state} {own[f'{state}_min'].item():.2g} to {own[f'{state}_max'].item():.2g}"
                for state in _telling_states(result)[: 2 if is_still else 1]
            )
    return names


def _telling_states(result: xr.Dataset) -> list[str]:
    """The states, those that differ most between and along the attractors first."""

    def relative_spread(state: str) -> float:
        values = np.append(result[f"{state}_min"].values, result[f"{state}_max"].values)
        return float(np.ptp(values) > 1e-9 * np.abs(values).max()) if values.size else 0.0

    states = [name for name in style.states_of(result) if name not in tallies_of(result)]
    return sorted(states, key=relative_spread, reverse=True)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 0 < share < 0.001 else f"{share:.1%}"


def _map(ax: Axes, result: xr.Dataset, x: str | None, y: str | None) -> None:
    view = classes.view_of(result, "label", x, y)
    classes.paint(ax, view, view.shown["label"], of_attractors(result).tolist())
    fixed = [
        f"{state} = {start.item():g}"
        for name, start in view.shown.coords.items()
        if not start.ndim and (state := style.state_started_by(result, str(name)))
    ]
    detail = f"basins at initial {', '.join(fixed)}" if 0 < len(fixed) <= 4 else "basins"
    if "computed" in view.shown:
        detail += f" ({1 - view.shown['computed'].values.mean():.0%} of cells inferred)"
    style.set_title(ax, result, detail)


def _orbits(ax: Any, result: xr.Dataset, x: str | None, y: str | None, z: str | None) -> None:
    states = style.states_of(result)
    spare = (state for state in _telling_states(result) if state not in (x, y, z))
    names = [
        checks.one_of("state", k, states) if k else next(spare, None)
        for k in (x, y, *[z] * bool(z))
    ]
    if z and not all(names):
        raise InputError(f"{style.model_name(result)} has too few states for a third axis.")
    names = [name for name in names if name]
    for i, colour in enumerate(of_attractors(result).tolist()):
        own = result.isel(attractor=i)
        # One state is drawn against the time.
        curves = [own["orbit_time"].values] * (len(names) == 1)
        curves = np.array([*curves, *(own["orbit"].sel(state=name).values for name in names)])
        look: dict[str, Any] = {"marker": "o", "linestyle": "", "clip_on": False}
        if own["kind"].item() != "equilibrium" and not _families(result)[i]:
            # An angle that wraps round is not joined across the plot.
            wraps = np.abs(np.diff(curves)) > 0.9 * np.ptp(curves, axis=1)[:, None] + 1e-9
            curves = np.insert(curves, np.flatnonzero(wraps.any(axis=0)) + 1, np.nan, axis=1)
            look = {} if own["kind"].item() == "cycle" else {"linewidth": 0.4, "zorder": 1}
        ax.plot(*curves, color=colour, **look)
    labels = ["time"] * (len(names) == 1) + [style.axis_label(result, name) for name in names]
    ax.set(**{f"{axis}label": label for axis, label in zip("xyz", labels, strict=False)})
    if z:
        ax.set_box_aspect(None, zoom=0.9)
    style.set_title(ax, result, "attractors")


def _shares(
    ax: Axes, result: xr.Dataset, names: list[str], colours: list[str], shares: Any
) -> None:
    ax.barh(range(len(names)), shares, color=colours)
    ax.hlines(
        range(result.sizes["attractor"]), result["share_low"], result["share_high"], color=style.INK
    )
    ax.set_yticks(range(len(names)), [style.plain(name) for name in names])
    ax.invert_yaxis()
    whole = "runs" if has_noise(result) else "starts"
    ax.set(xlabel=f"share of the {whole}, with its 95% interval", xlim=(0, 1))
    style.set_title(ax, result)
