"""Braza: the steady states, the Hopf region and the bifurcation diagrams of figures 1 to 9."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy.optimize import brentq

import jaxeco as je
from papers.record import BLUE, ORANGE, one_legend, panels, title, with_only

TITLE = "Braza"
BETA = {"beta": (0.25, 3.2)}
Q_I = 0.4
# The number of Hopf points in each figure, and whether its cycles double their period.
FIGURES = {
    "3": (1, False),
    "4": (3, False),
    "5": (3, True),
    "6": (3, True),
    "7": (3, True),
    "8": (1, True),
    "9a": (1, None),
    "9b": (1, None),
    "9c": (1, False),
}


def discriminant(c, r):
    """The paper's (16): with ε = 0, the primary branch has Hopf points where it is positive."""
    return ((c + Q_I) * (1 + Q_I) + (Q_I - r) ** 2) ** 2 - 4 * Q_I * (c + Q_I) * (c + 2 * Q_I - r)


def reproduce(record):
    origin = with_only(je.equilibria(je.models.braza("fig3")), "siy", ())["kind"].item()
    record.addition("Equation (11)", "The origin, listed as a degenerate steady state", origin)
    steady = je.branches(je.models.braza("fig5"), BETA, cycles=False)
    figure, axes = panels(1, 2, (10, 4.2))
    for ax, letter, state in zip(axes, "ab", "si", strict=True):
        je.plot(steady, ax=ax, state=state, log=False, labels=False)
        title(ax, f"Figure 1{letter}: c = 0.2, r = 0.2")
    one_legend(figure, 4)
    record.save(figure, "steady_states")
    _merging(record)
    _hopf_region(record)
    _diagrams(record)
    _beyond_the_diagrams(record)


def _merging(record):
    """Two Hopf points in β merge where the Hopf curve c(β) has its minimum."""

    def least(model, around):
        def hopf(beta):
            return je.hopf(model.with_params(beta=beta), {"c": (0.15, 0.25)}).isel(point=0)

        def slope(beta):
            return hopf(beta)["derivative"].sel(parameter="beta").item()

        return hopf(brentq(slope, around - 0.03, around + 0.03, xtol=1e-5))["c"].item()

    printed = f"{brentq(discriminant, 0.1, 0.3, args=(0.15,)):.6f}"
    what = "c at which two Hopf points merge, for r = 0.15 and ε = "
    record.number("Formula (16)", what + "0", printed, least(je.models.braza_reduced("fig7"), 1.14))
    full = least(je.models.braza("fig7"), 1.075)
    between = 0.168 < full < 0.17
    record.claim("Figures 7, 8", what + "0.002", "between 0.168 and 0.17", f"{full:.6f}", between)


def _hopf_region(record):
    r, c = np.linspace(0.02, 0.38, 19), np.linspace(0.02, 0.38, 19)
    # The primary branch is the one with plenty of infected prey.
    found = je.hopf(je.models.braza("fig5"), {"beta": (0.45, 2)}, je.grid({"c": c, "r": r}))
    has_points = (found["i"] > 0.1).any("point").transpose("c", "r").values
    figure, [ax] = panels(1, 1, (6.4, 4.8))
    shades = np.where(found["complete"].transpose("c", "r"), has_points, 2)
    ax.pcolormesh(r, c, shades, cmap=ListedColormap([ORANGE, BLUE, "#BBBBBB"]), vmin=0, vmax=2)
    fine = np.linspace(0.01, 0.39, 200)
    ax.contour(fine, fine, discriminant(fine[:, None], fine), [0], colors="black")
    [line] = ax.plot([], [], color="black", label="the paper's curve, for ε = 0")
    keys = [Patch(color=BLUE, label="Hopf points"), Patch(color=ORANGE, label="none"), line]
    if (shades == 2).any():
        keys.append(Patch(color="#BBBBBB", label="unresolved"))
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    ax.set(xlabel="r (growth rate of the predators)", ylabel="c (death rate of infected prey)")
    title(ax, "Figure 2: the primary branch of the full model, ε = 0.002")
    record.save(figure, "hopf_region")


def _diagrams(record):
    figure, axes = panels(5, 2, (11, 14))
    places = iter(axes)
    for name, (count, doubles) in FIGURES.items():
        model, where = je.models.braza(f"fig{name}"), f"Figure {name}"
        diagram = je.branches(model, BETA, doublings=2 if name == "6" else 1)
        for letter, state in zip("ab", "sy", strict=True) if name == "3" else [("", "s")]:
            ax = next(places)
            je.plot(diagram, ax=ax, state=state, log=False, labels=False)
            title(ax, f"{where}{letter}: c = {model.params['c']:g}, r = {model.params['r']:g}")
        special = diagram.isel(special=np.argsort(diagram["special_beta"].values))
        hopf = special.isel(special=special["special_kind"].values == "hopf")
        ours = f"{hopf.sizes['special']}: β = {_listed(hopf['special_beta'])}"
        record.claim(where, "Hopf points", str(count), ours, hopf.sizes["special"] == count)
        is_first = diagram["branch_doublings"].values[special["special_branch"].values] == 0
        flips = special["special_beta"][(special["special_kind"] == "period_doubling") & is_first]
        what, ours = "Period doublings of the first cycles", _listed(flips)
        if doubles is None:
            record.addition(where, what, ours)
        else:
            record.claim(
                where, what, "some" if doubles else "none", ours, bool(len(flips)) == doubles
            )
        first = hopf["special_criticality"].values[0]
        is_cycle = diagram["branch_kind"].values[diagram["point_branch"].values] == "cycle"
        weak = diagram["beta"].values[
            is_cycle & ~diagram["stable"].values & (diagram["leading_exponent"].values > 1e-6)
        ]
        if name in ("3", "4", "9c"):
            ours = (
                f"unstable from β = {weak.min():.4f} to {weak.max():.4f}" if len(weak) else "stable"
            )
            ours += f"; the first Hopf point is {first}"
            record.claim(where, "The cycles", "stable throughout", ours, not len(weak))
        elif first == "subcritical":
            record.addition(where, "The first Hopf point", first)
        if not diagram["complete"]:
            record.addition(where, "Left unresolved by the continuation", diagram.attrs["notes"])
    one_legend(figure, 4)
    record.save(figure, "diagrams")


def _beyond_the_diagrams(record):
    model = je.models.braza("fig6")
    starts = je.sample(256, model.ranges, method="sobol")
    # The equilibrium's basin is narrow this close to the subcritical point.
    near = je.grid({"s": 0.9955, "i": np.geomspace(0.001, 0.1, 32), "y": 0.005})
    for beta, tried in ((0.486, near), (0.92, starts), (1.7, starts), (1.95, starts)):
        basins = je.basins(model.with_params(beta=beta), tried)
        parts = [_in_words(basins.isel(attractor=i)) for i in range(basins.sizes["attractor"])]
        if left := int((basins["label"] < 0).sum()):
            parts.append(f"{left} starts unresolved")
        record.addition("Figure 6", f"The attractors at β = {beta}", "; ".join(parts))


def _in_words(attractor):
    kind = attractor["kind"].item()
    if kind == "chaos":
        exponent, error = attractor["lyapunov"].item(), attractor["lyapunov_error"].item()
        return f"chaos, with Lyapunov exponent {exponent:.4f} ± {error:.4f}"
    return f"cycle of period {attractor['period'].item():.2f}" if kind == "cycle" else kind


def _listed(values):
    return ", ".join(f"{value:.6f}" for value in np.asarray(values)) or "none"
