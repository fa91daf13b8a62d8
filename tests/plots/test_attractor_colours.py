import re

from matplotlib.colors import to_hex

import jaxeco as je


def legend_of(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    colours = (
        handle.get_facecolor() if hasattr(handle, "get_facecolor") else handle.get_color()
        for handle in legend.legend_handles
    )
    names = (text.get_text().replace("\n", " ").split(":")[0] for text in legend.get_texts())
    names = (re.sub(r" of period [\d.]+", "", name) for name in names)
    return dict(zip(names, map(to_hex, colours), strict=True))


def test_an_attractor_has_one_colour_in_every_preset_and_figure():
    starts = je.sample(64, je.models.hsieh().ranges)
    figures = [je.plot(je.basins(je.models.hsieh(case), starts)) for case in ("case8", "case9")]
    line = je.scan(je.models.hsieh("case8"), {"K": [150, 300, 490, 600]}, starts)
    figures += [je.plot(line, kind=kind) for kind in ("orbits", "shares", "regimes")]
    legends = list(map(legend_of, figures))
    pairs = {pair for legend in legends for pair in legend.items()}
    assert len(pairs) == len({name for name, _ in pairs}) == len({colour for _, colour in pairs})
    # It is the second attractor of case 8, and the first of case 9.
    assert all("equilibrium, P1 and P2 extinct" in legend for legend in legends[:4])


def test_two_of_one_description_differ():
    model = je.model(lambda t, y, p: y - y**3, states={"x": (-2, 2)})
    assert len(set(legend_of(je.plot(je.basins(model))).values())) == 2
