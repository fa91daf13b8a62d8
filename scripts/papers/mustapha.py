"""Mustapha and Grinfeld: the diagram, portraits and regions of figures 1 to 4."""

import numpy as np

import jaxeco as je
from papers.record import BLUE, one_legend, outcomes, panels, title

TITLE = "Mustapha and Grinfeld"
B, D = 1.8, 0.5


def printed_threshold(a):
    """The value of c above which predators persist."""
    return D * B / (a - D)


def printed_hopf(a):
    """The value of c at which the paper's Routh-Hurwitz condition fails."""
    b0 = -a * (a - D) * (a - D + B)
    b1 = (3 * D * B + B**2 + D**2) * a**2 + (D * B**2 - 3 * D**2 * B - D * B - 2 * D**3) * a
    b1 += D**2 * B + D**4
    b2 = D * B * (D * (a - D) + B * (a + D))
    return (-b1 - np.sqrt(b1**2 - 4 * b0 * b2)) / (2 * b0)


def reproduce(record):
    model = je.models.mustapha("default")
    diagram = je.branches(model, {"c": (1, 10)})
    kinds = list(diagram["special_kind"].values)
    crossing, hopf = (diagram.isel(special=kinds.index(k)) for k in ("transcritical", "hopf"))
    what = "c at the transcritical point, by the paper's formula"
    record.number("Figure 1", what, f"{printed_threshold(1):.6f}", crossing["special_c"].item())
    what = "c at the Hopf point, by the paper's formula"
    record.number("Figure 1", what, f"{printed_hopf(1):.8f}", hopf["special_c"].item())
    record.same("Figure 1", "The Hopf point", "supercritical", hopf["special_criticality"].item())
    figure = je.plot(diagram, state="n")
    title(figure.axes[0], "Figure 1")
    record.save(figure, "diagram")

    found = je.equilibria(model, present=model.states)
    n, h, s = (found[state].item() for state in model.states)
    # The paper's entry is (c(a − d) − db) / (c(a − d)), which is h.
    printed = f"{1 - printed_threshold(1) / 4:.4f}"
    what = "The Jacobian's entry ∂ṡ/∂n at coexistence, for c = 4"
    record.number("Section 3", what, printed, float(model.jacobian(0, [n, h, s])[2, 0]))

    figure, axes = panels(1, 2, (9, 4))
    for ax, number, c, kind in zip(axes, (2, 3), (4, 6), ("equilibrium", "cycle"), strict=True):
        own = model.with_params(c=c)
        basins = je.basins(own, je.sample(256, own.ranges, method="sobol"))
        agrees = list(basins["kind"].values) == [kind] and basins["share"].sum() == 1
        record.claim(
            f"Figure {number}", f"The attractor at c = {c}", kind, outcomes(basins), agrees
        )
        run = je.simulate(own, None, np.linspace(0, 400, 4001))
        ax.plot(run["n"], run["h"] + run["s"], color=BLUE, lw=0.7, label="a run")
        n, h, s = basins["orbit"].values[0].T
        ax.plot(
            n, h + s, "o" if kind == "equilibrium" else "-", color="black", label=f"stable {kind}"
        )
        ax.set(xlabel="n (prey)", ylabel="h + s (all predators)")
        title(ax, f"Figure {number}: c = {c}")
    one_legend(figure, 3)
    record.save(figure, "portraits")
    _regions(record, model)


def _regions(record, model):
    a, c = np.linspace(0.3, 3, 137), np.linspace(0.1, 10, 121)
    regions = je.equilibria(model, je.grid({"a": a, "c": c}))
    ours = (regions["stable"] & (regions["h"] > 0)).any("equilibrium").transpose("a", "c").values
    viable = a > D
    low, high = printed_threshold(a[viable]), printed_hopf(a[viable])
    printed = np.zeros_like(ours)
    printed[viable] = (low[:, None] < c) & (c < high[:, None])
    record.claim(
        "Figure 4",
        f"Of {ours.size:,} points (a, c), those with stable coexistence, by the paper's bounds",
        f"{printed.sum():,}",
        f"{ours.sum():,}, of which {(ours & printed).sum():,} are the same",
        (ours == printed).all(),
    )
    figure = je.plot(regions, x="a", y="c")
    ax = figure.axes[0]
    ax.set(xlim=(a[0], a[-1]), ylim=(c[0], c[-1]))
    ax.plot(a[viable], low, "k--", a[viable], high, "k--", lw=1)
    title(ax, "Figure 4: what is stable. Dashed: the paper's bounds")
    record.save(figure, "regions")
