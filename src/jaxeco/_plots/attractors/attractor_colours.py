"""An attractor's colour follows from its kind and its extinct states. So it has one colour in every
figure, and for every preset of a model."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex, to_rgb

from jaxeco._plots.drawing import style
from jaxeco._plots.drawing.colours import MOST, colours

# With no state extinct, and then for each set of extinct ones: places in the palette. The later
# places go to equilibria and cycles in turn.
_PLACES = {"equilibrium": (0, 1, 2, 3), "cycle": (5, 4, 6)}
_PLAIN = {"torus": "#7B5EA7", "chaos": style.INK}
# Other kinds are shades of the equilibrium's: the share of white, or if negative of black, mixed in.
_SHADES = {"torus": 0.55, "chaos": -0.55, "extinction": 0.25}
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
    wishes = np.full(kinds.shape, "", "U7")
    for kind in (*_PLACES, *_SHADES):
        for rank in np.unique(ranks[kinds == kind]).tolist():
            wishes[(kinds == kind) & (ranks == rank)] = of_kind(kind, rank)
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


def of_kind(kind: str, rank: int = 0) -> str:
    """`rank` stands for the set of extinct states, and is 0 for none."""
    if kind in _PLAIN and not rank:
        return _PLAIN[kind]
    if kind in _SHADES:
        return _shaded(of_kind("equilibrium", rank), _SHADES[kind])
    own, first = _PLACES[kind], len(style.PALETTE) + (kind == "cycle")
    place = own[rank] if rank < len(own) else first + 2 * (rank - len(own))
    return colours(place + 1)[place]


def _free(taken: Iterable[str], count: int) -> list[str]:
    taken = set(taken)
    hues = colours(min(len(taken) + count, MOST))
    return np.resize([own for own in hues if own not in taken] or hues, count).tolist()


def _shaded(colour: str, shade: float) -> str:
    mixed = (1 - abs(shade)) * np.array(to_rgb(colour)) + max(shade, 0)
    return to_hex(tuple(mixed)).upper()
