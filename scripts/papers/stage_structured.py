"""The stage-structured paper: its three examples, and the portraits of figures 1 to 5."""

import numpy as np

import jaxeco as je
from papers.record import (
    BLUE,
    ORANGE,
    label_space,
    mark_equilibria,
    one_legend,
    panels,
    stability,
    title,
    with_only,
)

TITLE = "The stage-structured paper"
STATES = ("S", "I", "Y", "Z")
# Each figure's example and c1, and the interior equilibrium and its stability as printed.
FIGURES = {
    1: (1, 2, "2.5, 0.5, 1, 1", "stable"),
    2: (2, 1.18, "1, 1, 1.82, 1.82", "stable"),
    3: (2, 1.01, "1, 1, 1.99, 1.99", "unstable"),
    4: (3, 2.2, "0.5, 0.33, 1.541, 1.541", "stable"),
    5: (3, 2, "0.5, 0.33, 1.583, 1.583", "unstable"),
}


def reproduce(record):
    examples = {n: je.models.stage_structured(f"example{n}") for n in (1, 2, 3)}
    figure, axes = panels(2, 3, (11, 7), projection="3d")
    for ax, (number, (example, c1, state, kind)) in zip(axes, FIGURES.items(), strict=False):
        model, where = examples[example].with_params(c1=c1), f"Figure {number}"
        inner = with_only(je.equilibria(model), STATES, STATES)
        point = np.array([inner[name].item() for name in STATES])
        record.number(where, f"The interior equilibrium at c1 = {c1}", state, point)
        record.same(where, "Its stability", kind, stability(inner))
        # The paper gives no starts.
        start = dict(zip(STATES, point * (1.15, 0.85, 1, 1), strict=True))
        run = je.simulate(model, start, np.linspace(0, 200, 8001))
        for part, colour, label in (
            (slice(0, 180), BLUE, "a run"),
            (slice(180, 200), ORANGE, "its last tenth"),
        ):
            ax.plot(*(run[name].sel(t=part) for name in "SIY"), color=colour, lw=0.6, label=label)
        mark_equilibria(ax, inner, "SIY")
        label_space(ax, "S (healthy prey)", "I (infected prey)", "Y (young predators)")
        title(ax, f"{where}: example {example}, c1 = {c1}")
    axes[-1].remove()
    one_legend(figure, 4)
    record.save(figure, "portraits")

    basins = je.basins(examples[1], je.sample(1024, examples[1].ranges, method="sobol"))
    share = basins["share"].where(basins["I"] * basins["Z"] > 0).sum().item()
    what = "Starts that reach the interior equilibrium"
    record.claim("Example 1", what, "all", f"{share:.0%} of 1,024", share == 1)
    second = je.hopf(examples[2], {"c1": (1.05, 2)})
    record.number("Example 2", "c1 at the Hopf point", "1.1493", second["c1"].item())
    third = je.hopf(examples[3], {"c1": (1.9, 3)})
    endemic, healthy = (third["c1"].values[has].item() for has in (third["I"] > 0, third["I"] == 0))
    record.number("Example 3", "c1 at the Hopf point, as first given", "2.0127", endemic)
    record.number("Example 3", "The same, in the next sentence", "2.1", endemic)
    counts = {je.equilibria(model)["n_equilibria"].item() for model in examples.values()}
    what = "The number of equilibria, in each example"
    record.same("Discussion", what, "4", " or ".join(map(str, sorted(counts))))
    record.addition(
        "Example 3", "c1 at the disease-free equilibrium's Hopf point", f"{healthy:.6f}"
    )
