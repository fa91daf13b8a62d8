"""The sections [[flows]], [volumes] and [diffusion] of a TOML model."""

from typing import Any

from jaxeco._core.layout import Layout
from jaxeco._files.equations.tree import LineError, StatedFlow
from jaxeco._files.toml.entries import Entries, Keys

_FLOW_KEYS: Keys = {
    "rate": (str | int | float, '"beta*S*I"'),
    "change": (dict, "{ S = -1, I = 1 }"),
    "name": (str, '"infection"'),
}


def read_noise(file: Entries, layout: Layout) -> dict[str, Any]:
    """As fields of a `Source`."""
    flows, noises = file.tables("flows", "rate and change"), file.document.get("diffusion", {})
    is_shared = isinstance(noises, list)
    if not all(isinstance(own, dict) for own in (noises if is_shared else [noises])):
        problem = 'diffusion is a section that starts with [diffusion], and has x = "sigma*x".'
        raise LineError(file.line("diffusion"), problem)
    shared = enumerate(noises if is_shared else (), 1)
    calculus = (file.text("calculus") or "ito").lower().replace("ô", "o")
    if calculus not in ("ito", "stratonovich"):
        raise LineError(file.line("calculus"), 'calculus must be "ito" or "stratonovich".')
    return {
        "is_stratonovich": calculus != "ito",
        "flows": tuple(
            _flow(file, layout, str(key), {"name": key} | own if isinstance(key, str) else own)
            for key, own in flows.items()
        ),
        "volumes": file.by_state(file.section("volumes"), "volumes"),
        "diffusion": () if is_shared else file.by_state(noises, "diffusion"),
        "shared_noises": tuple(file.by_state(own, "diffusion", str(i)) for i, own in shared if own),
    }


def _flow(file: Entries, layout: Layout, key: str, table: dict[str, Any]) -> StatedFlow:
    file.require_keys("a flow", _FLOW_KEYS, table, "flows", key)
    for entry in ("rate", "change"):
        if table.get(entry, {}) == {}:
            problem = f"a flow needs its {entry}, as in {entry} = {_FLOW_KEYS[entry][1]}."
            raise LineError(file.line("flows", key, entry), problem)
    change, line = {}, file.line("flows", key, "change")
    for name, count in table["change"].items():
        if type(count) is not int or not 0 < abs(count) < 2**31:
            problem = (
                f"the change of {name} must be a whole number other than 0, not {count!r:.40}."
            )
            raise LineError(line, problem)
        is_element = name in layout.elements(name.partition("[")[0]) and "[" in name
        change[name if is_element else file.state(name, "flows", key, "change")] = count
    arrays = [name for name in change if name in layout.arrays]
    if len(set(map(layout.shape, arrays))) > 1:
        raise LineError(line, f"a flow's arrays need one shape, unlike {' and '.join(arrays)}.")
    # Its name is that of what it must be shaped like.
    like = arrays[0] if arrays else "this flow"
    rate = file.expression("rate", table["rate"], file.line("flows", key, "rate"))
    return StatedFlow(rate._replace(name=like), tuple(change.items()), table.get("name"))
