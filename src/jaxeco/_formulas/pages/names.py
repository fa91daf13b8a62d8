"""How a name is set in mathematics: as a letter, perhaps Greek, with a subscript."""

import re
import unicodedata

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi "
    "chi psi omega"
)
GREEK = {
    name if case == "SMALL" else name.title(): unicodedata.lookup(
        f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}"
    )
    for case in ("SMALL", "CAPITAL")
    for name in _LETTERS.split()
}
# After a state's name, this marks its value at an equilibrium.
STAR = "*"


def parts_of_name(name: str) -> tuple[str, str, bool]:
    """`lambda1` is λ with the subscript 1, and `K_max` is K with max. Then whether it is starred."""
    is_starred = len(name) > 1 and name.endswith(STAR)
    name = name.removesuffix(STAR * is_starred)
    parts = re.fullmatch(r"([^\[]+)\[(.+)\]|([^_]+)_(.+)|(\D+)(\d+)", name, re.DOTALL)
    stem, below = filter(None, parts.groups()) if parts else (name, "")
    # Words that are joined by underscores are a name, not a symbol and its subscript.
    is_words = len(stem) > 3 and stem not in GREEK and len(below) > 3 and not name.endswith("]")
    if is_words or stem.startswith("_"):
        stem, below = name, ""
    return GREEK.get(stem, stem), GREEK.get(below, below), is_starred
