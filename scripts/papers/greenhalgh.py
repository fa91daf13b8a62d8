"""Greenhalgh, Khan and Pettigrew: the time series of figures 1 to 7, and figure 8's diagram."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je
from papers.record import BLUE, GREEN, ORANGE, one_legend, panels, stability, title, with_only

TITLE = "Greenhalgh, Khan and Pettigrew"
STATES = ("S", "I", "Y")
LINES = {
    "S": ("S (susceptible prey)", BLUE),
    "I": ("I (infected prey)", ORANGE),
    "Y": ("Y (predators)", GREEN),
}
# The equilibria as printed: the preset, the states present, the values and the stability.
PRINTED = (
    ("Figure 1", "base", "SY", "45.0, 0.0, 225.0", "stable"),
    ("Figures 2, 3", "fig2", "SY", "75.0, 0.0, 1875.0", "unstable"),
    ("Figures 2, 3", "fig2", "SI", "40.0, 30.435, 0.0", "unstable"),
    ("Figures 2, 3", "fig2", "SIY", "41.7, 29.0, 1766", "stable"),
    ("Figures 4, 5", "fig4", "SIY", "41.654, 499.8646, 13537.98", "unstable"),
    ("Figures 6, 7", "fig6", "SIY", "41.654, 499.8646, 13537.98", "stable"),
)


@je.model(
    states={"log_S": (-10, 10), "I": (0, 1e5), "Y": (0, 1e6)},
    params=je.models.greenhalgh("fig4").params,
)
def logged(t, y, p):
    """The model of figure 4, where p = 0, with log S for a state: S itself falls below float64."""
    log_S, I, Y = y
    S = jnp.exp(log_S)
    return (
        p.r * (1 - (S + I) / p.k) - p.lam * I,
        I * (p.lam * S - p.c * Y / (p.m * Y + I) - p.gamma),
        p.delta * Y * (1 - p.h * Y / (I + S)),
    )


def reproduce(record):
    for where, preset, present, values, kind in PRINTED:
        point = with_only(je.equilibria(je.models.greenhalgh(preset)), STATES, present)
        what = f"The equilibrium with {', '.join(present)} present"
        record.number(where, what, values, [point[state].item() for state in STATES])
        record.same(where, "Its stability", kind, stability(point))
    found = je.equilibria(je.models.greenhalgh("base"))
    kinds = [with_only(found, STATES, present)["kind"].item() for present in ("", "S")]
    record.addition("Figure 1", "(0, 0, 0) and (k, 0, 0)", " and ".join(kinds))

    hopf = je.hopf(je.models.greenhalgh("fig4"), {"delta": (0.01, 1)}).isel(point=0)
    record.number("Figures 4 to 7", "δ at the Hopf point", "0.24911435", hopf["delta"].item())
    ours = f"{hopf['criticality'].item()}, with l1 = {hopf['l1'].item():.2e}"
    what, printed = "The cycles born there", "stable, for smaller δ"
    record.claim("Figures 4 to 7", what, printed, ours, hopf["criticality"] == "supercritical")
    _time_series(record)
    _long_run(record)
    _diagram(record)


def _time_series(record):
    figure, axes = panels(2, 4, (13, 6))
    places = iter(axes[[0, 1, 5, 2, 6, 3, 7]])
    for preset, end, shown in (
        ("base", 300, {1: "SIY"}),
        ("fig2", 100, {2: "SI", 3: "Y"}),
        ("fig4", 100, {4: "SI", 5: "Y"}),
        ("fig6", 2e5, {6: "SI", 7: "Y"}),
    ):
        is_long = end > 1000
        times = np.linspace(0, end, 100_001 if is_long else 2001)
        run = je.simulate(je.models.greenhalgh(preset), None, times, max_steps=10**8)
        for number, states in shown.items():
            ax = next(places)
            for state in states:
                label, colour = LINES[state]
                if is_long:
                    ax.fill_between(*_envelope(run[state]), color=colour, lw=1)
                else:
                    ax.plot(times, run[state], color=colour, lw=1, label=label)
            ax.set(xlabel="time (days)", ylabel="population")
            ax.locator_params(axis="x", nbins=4)
            title(ax, f"Figure {number}" + ": the envelope" * is_long)
    axes[4].remove()
    one_legend(figure, 3)
    record.save(figure, "time_series")


def _envelope(series, parts=200):
    blocks = series.coarsen(t=series.size // parts, boundary="trim")
    return blocks.min()["t"], blocks.min(), blocks.max()


def _long_run(record):
    start = je.models.greenhalgh("fig4").start
    start = {"log_S": np.log(start["S"]), "I": start["I"], "Y": start["Y"]}
    run = je.simulate(logged, start, np.linspace(0, 5e5, 250_001), rtol=1e-9, max_steps=10**8)
    early, late = (run["I"].sel(t=slice(t, t + 1000)).max().item() for t in (0, 1e5))
    ours = f"a transient: the peaks of I grow from {early:.0f} to {late:.0f} in 100,000 days"
    what = "The oscillation shown"
    record.claim("Figures 4, 5", what, "a stable cycle", ours, abs(late / early - 1) < 0.01)

    end = {state: run[state].values[-1] for state in logged.states}
    turns = je.simulate(logged, end, np.linspace(0, 1100, 22_001), rtol=1e-10)
    where_S_peaks = turns.isel(t=int(turns["log_S"].argmax("t")))
    restart = {"S": np.exp(where_S_peaks["log_S"].item())}
    restart |= {state: where_S_peaks[state].item() for state in "IY"}
    basins = je.basins(je.models.greenhalgh("fig4"), restart)
    ours = "; ".join(
        f"{kind} of period {period:.3f} days"
        for kind, period in zip(basins["kind"].values, basins["period"].values, strict=True)
    )
    record.addition("Figures 4, 5", "The attractor that the run reaches", ours or "unresolved")
    least = turns["log_S"].min().item() / np.log(10)
    record.addition("Figures 4, 5", "The least log10 S on it", f"{least:.1f}")

    figure, (whole, cycle) = panels(1, 2, (10, 3.6))
    whole.fill_between(*_envelope(run["I"]), color=ORANGE)
    whole.set(xlabel="time (days)", ylabel=LINES["I"][0], yscale="log")
    title(whole, "The run of figure 4, continued: the envelope")
    cycle.plot(turns["t"], turns["log_S"] / np.log(10), color=BLUE)
    cycle.set(xlabel="time after day 500,000", ylabel="log10 S (susceptible prey)")
    title(cycle, "The cycle that it reaches")
    record.save(figure, "long_run")


def _diagram(record):
    model, where = je.models.greenhalgh("fig8"), "Figure 8"
    found = je.equilibria(model)
    pair = with_only(found, STATES, STATES).sortby("S")
    for i, values in enumerate(("44.916, 0.07715, 0.8999", "44.988, 0.01080, 0.9000")):
        what = "A coexistence equilibrium at c = 0.150006"
        record.number(where, what, values, [pair[state].values[i] for state in STATES])
    diagram = je.branches(model, {"c": (0.14998, 0.15003)})
    places = dict(zip(diagram["special_kind"].values, diagram["special_c"].values, strict=True))
    record.number(where, "c at the fold", "0.1500139262", places["fold"])
    record.number(where, "c where the branches cross", "0.15", places["transcritical"])
    free = stability(with_only(found, STATES, "SY"))
    record.same("Text on figure 8", "The disease-free state, for c > 0.15", "unstable", free)
    born = stability(pair.isel(equilibrium=[1]))
    record.same("Text on figure 8", "The coexistence branch that leaves it", "stable", born)
    figure = je.plot(diagram, state="I", log=False)
    figure.axes[0].set_ylim(-0.01, 0.15)
    figure.axes[0].ticklabel_format(useOffset=False)
    title(figure.axes[0], "Figure 8, without the unstable line at I = 4.587")
    record.save(figure, "diagram")
