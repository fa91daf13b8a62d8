"""Hsieh and Hsiao: table 2, and the phase portraits of figures 2 to 7."""

import numpy as np

import jaxeco as je
from papers.record import (
    BLUE,
    GREEN,
    ORANGE,
    PINK,
    label_space,
    mark_equilibria,
    one_legend,
    outcomes,
    panels,
    stability,
    title,
    with_only,
)

TITLE = "Hsieh and Hsiao"
STATES = ("S", "I", "P1", "P2")
# The table's columns: prey alone, endemic prey, healthy prey with predators, and all four.
FACES = (("S",), ("S", "I"), ("S", "P1"), STATES)
TABLE_2 = {
    1: "stable, none, none, none",
    2: "unstable, stable, none, none",
    3: "unstable, none, stable, none",
    4: "unstable, none, unstable, none",
    5: "unstable, stable, unstable, none",
    6: "unstable, unstable, stable, none",
    7: "unstable, unstable, unstable, none",
    8: "unstable, stable, stable, unstable",
    9: "unstable, stable, unstable, unstable",
}
# The paper says where its runs start, and gives no numbers.
STARTS = {
    "from prey alone": ((100, 100, 0, 0), BLUE),
    "from no disease": ((400, 0, 15, 0), GREEN),
    "from all present": ((300, 40, 50, 1), ORANGE),
}


def reproduce(record):
    cases = {number: je.models.hsieh(f"case{number}") for number in TABLE_2}
    found = {number: je.equilibria(model) for number, model in cases.items()}
    for number, printed in TABLE_2.items():
        what = f"Case {number}: prey alone, endemic prey, disease-free coexistence, interior"
        record.same("Table 2", what, printed, _row(found[number]))
    regime = je.models.hsieh("case5_regime")
    record.same("Table 2", "Case 5 with λ1 = 0.02", TABLE_2[5], _row(je.equilibria(regime)))
    number = float(je.reproduction_number(cases[5], "I", at=["S", "P1"]))
    record.claim("Figure 3", "R0* in case 5", "above 1", f"{number:.4f}", number > 1)
    interior = [n for n in cases if with_only(found[n], STATES, STATES).sizes["equilibrium"]]
    what = "The cases with an interior equilibrium"
    record.same("Text on table 2", what, "7, 8", ", ".join(map(str, interior)))
    _attractors(record, cases)
    hopf = je.hopf(cases[8], {"K": (300, 700)}).isel(point=0)
    # R1 = 1 + β / (a1 γ1 (1 + a1 K)), solved for K.
    p = cases[8].params
    threshold = (p["beta"] / p["a1"] + p["gamma1"]) / (p["beta"] - p["a1"] * p["gamma1"])
    what = "K at which the disease-free cycle is born, by the bound on R1"
    record.number("Table 2", what, f"{threshold:.4f}", hopf["K"].item())

    shown = [(f"Figure {n - 2}: case {n}", cases[n]) for n in range(4, 10)]
    _portraits(record, [*shown, ("Case 5 with λ1 = 0.02", regime)])
    figure, axes = panels(1, 2, (10, 5))
    plane = {"I": np.linspace(1, 300, 200), "P1": np.linspace(1, 60, 200), "S": 250, "P2": 1}
    for ax, number in zip(axes, (8, 9), strict=True):
        je.plot(je.basins(cases[number], je.grid(plane)), ax=ax)
    record.save(figure, "basins")


def _row(found):
    return ", ".join(stability(with_only(found, STATES, face)) for face in FACES)


def _attractors(record, cases):
    starts = je.sample(4096, cases[8].ranges, method="sobol")
    basins = {number: je.basins(cases[number], starts) for number in (4, 7, 8, 9)}
    for number in (4, 7):
        what = f"The attractor of case {number}"
        record.same(
            f"Figure {number - 2}", what, "cycle, I and P2 extinct", outcomes(basins[number])
        )
    both = "equilibrium, I and P2 extinct; equilibrium, P1 and P2 extinct"
    record.same("Figure 6", "The attractors of case 8", both, outcomes(basins[8]))
    cycle = basins[9].isel(attractor=list(basins[9]["kind"].values).index("cycle"))
    ours = f"{cycle['description'].item()}; period {cycle['period'].item():.6f}"
    record.claim("Text on figure 7", "The cycle of case 9", "endemic", ours, cycle["I_max"] > 0)
    for number in (8, 9):
        endemic = basins[number].isel(attractor=int(basins[number]["I"].argmax("attractor")))
        share, low, high = (endemic[f"share{end}"].item() for end in ("", "_low", "_high"))
        what = f"Case {number}: the share of starts that end with endemic prey"
        record.addition(f"Figure {number - 2}", what, f"{share:.0%} ({low:.0%} to {high:.0%})")


def _portraits(record, shown):
    figure, axes = panels(2, 4, (13, 6.6), projection="3d")
    times = np.linspace(0, 250, 2501)
    for ax, (name, model) in zip(axes, shown, strict=False):
        found, starts = je.equilibria(model), dict(STARTS)
        inner = with_only(found, STATES, STATES)
        if inner.sizes["equilibrium"]:
            near = np.array([inner[state].item() for state in STATES]) * (1, 0.99, 1, 1)
            starts["from near the interior equilibrium"] = (near, PINK)
        for label, (start, colour) in starts.items():
            run = je.simulate(model, dict(zip(STATES, start, strict=True)), times)
            ax.plot(run["S"], run["I"], run["P1"], color=colour, lw=0.7, label=label)
        mark_equilibria(ax, found, STATES[:3])
        label_space(ax, "S (healthy prey)", "I (infected prey)", "P1 (predators)")
        title(ax, name)
    axes[-1].remove()
    one_legend(figure, 6)
    record.save(figure, "portraits")
