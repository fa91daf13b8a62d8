"""An attractor's hue follows from its extinct states, and its shade from its kind. So it has one
colour in every figure, and for every preset of a model."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex, to_rgb

from jaxeco._plots.drawing import style
from jaxeco._plots.drawing.colours import MOST, colours

# The share of white, or if negative of black, that is mixed in.
_SHADES = {"equilibrium": 0.0, "cycle": -0.45, "torus": 0.4, "chaos": -0.75, "extinction": 0.25}
# The palette's sky blue would pass for a shade of its blue.
_SKY = 4
# With more states, sets of extinct ones may share a hue.
_MOST_STATES = 5


def of_attractors(result: xr.Dataset) -> np.ndarray:
    """In the shape of `kind`. A second attractor of one description gets a colour that is free."""
    kinds, states = result["kind"].values, style.states_of(result)
    half, faces = 2 ** (min(len(states), _MOST_STATES) - 1), np.zeros(kinds.shape, int)
    for state in states:
        ends = (result.get(state + end, result[state]).values for end in ("", "_max"))
        faces = 2 * faces + np.all([own == 0 for own in ends], axis=0)
        faces = np.where(faces >= 2 * half, faces % (2 * half - 1) + 1, faces)
    # The last state is mostly the first to go, so faces without it get the clearest hues.
    ranks = np.where(faces % 2, (faces + 1) // 2, (half + faces // 2) * (faces > 0))
    hues = _hues(ranks.max(initial=0) + 1)
    wishes = np.full(kinds.shape, "", "U7")
    for kind, shade in _SHADES.items():
        for rank in np.unique(ranks[kinds == kind]):
            wishes[(kinds == kind) & (ranks == rank)] = _shaded(hues[rank], shade)
    found = wishes.copy()
    for slot in range(1, kinds.shape[-1]):
        earlier = (wishes[..., :slot] == wishes[..., slot, None]).sum(axis=-1) * (
            kinds[..., slot] != ""
        )
        if earlier.any():
            spare = np.take(_free(np.unique(wishes), int(earlier.max())), earlier - 1)
            found[..., slot] = np.where(earlier > 0, spare, wishes[..., slot])
    return found


def of_regimes(names: Sequence[str], result: xr.Dataset) -> list[str]:
    """A regime of one attractor has that one's colour, and others have colours that none has."""
    # A point that was inferred, and not run, has no figures.
    is_lone = ((result["n_attractors"] == 1) & result["unresolved"].notnull()).values
    own = of_attractors(result)
    lone = dict(
        zip(result["regime"].values[is_lone].tolist(), own[is_lone, 0].tolist(), strict=True)
    )
    others = sorted(set(names) - lone.keys())
    free = _free(np.unique(own[result["unresolved"].notnull().values]), len(others))
    chosen = lone | dict(zip(others, free, strict=True))
    return [chosen[name] for name in names]


def _hues(count: int) -> list[str]:
    return [own for i, own in enumerate(colours(count + (count > _SKY))) if i != _SKY]


def _free(taken: Iterable[str], count: int) -> list[str]:
    taken = set(taken)
    hues = _hues(min(len(taken) + count, MOST - 1))
    return np.resize([own for own in hues if own not in taken] or hues, count).tolist()


def _shaded(colour: str, shade: float) -> str:
    mixed = (1 - abs(shade)) * np.array(to_rgb(colour)) + max(shade, 0)
    return to_hex(tuple(mixed)).upper()
