"""The options of noise, and the tables of its results."""

import dataclasses
import json
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Group, Parameter

from jaxeco._cli.options import whole_number
from jaxeco._cli.terminal import print_line, print_table

if TYPE_CHECKING:
    import xarray as xr

NOISE = Group("Noise", sort_key=1.3)
_MOST_ROWS, _MOST_FLOWS = 50, 20


@Parameter(name="*", group=NOISE)
@dataclasses.dataclass(frozen=True, kw_only=True)
class NoiseOptions:
    noise: Annotated[
        Literal["demographic", "environmental"] | None,
        Parameter(help="Follow individuals, or add the model's diffusion. --seed fixes the runs."),
    ] = None
    replicates: Annotated[float | None, Parameter(metavar="N", help="The runs of each member.")] = (
        None
    )
    size: Annotated[
        float | None, Parameter(help="The individuals in one unit, if the states are densities.")
    ] = None
    step: Annotated[
        float | None,
        Parameter(help="A fixed step for environmental noise; by default it is chosen."),
    ] = None

    def keywords(self, seed: int) -> dict[str, Any]:
        given = dataclasses.asdict(self) | {"seed": seed if self.noise else None}
        if self.replicates is not None:
            given["replicates"] = whole_number("--replicates", self.replicates)
        return given


def noise_record(result: "xr.Dataset") -> dict[str, Any]:
    """For JSON. It is empty without noise."""
    attrs, settings = result.attrs, json.loads(result.attrs["settings"])
    if "noise" not in settings:
        return {}
    own = {name: settings[name] for name in ("noise", "replicates", "seed")}
    own |= {name: attrs[name] for name in ("method", "calculus", "step_error") if name in attrs}
    return own | ({"flows": json.loads(attrs["flows"])} if "flows" in attrs else {})


def print_noise(result: "xr.Dataset") -> None:
    if not (record := noise_record(result)):
        return
    sense = f" in {record['calculus']}'s sense" if "calculus" in record else ""
    print_line(
        f"The noise is {record['noise']}{sense}, with seed {record['seed']}. Method: {record['method']}."
    )
    if flows := record.get("flows"):
        rows = [
            [
                ", ".join(f"{k} {n:+d}" for k, n in own["change"].items()),
                own["rate"] + ", reversed while negative" * own["reverses"],
            ]
            for own in flows[:_MOST_FLOWS]
        ]
        print_line()
        print_table(["event", "rate"], rows)
        if len(flows) > len(rows):
            print_line(f"There are {len(flows) - len(rows):,} more, which --json lists.")


def print_statistics(result: "xr.Dataset", names: list[str]) -> None:
    """Of a summary at one time."""
    members, columns = result["status"], result["statistic"].values.tolist()
    varied = [
        str(k) for k, own in result.coords.items() if own.ndim == 1 and own.dims[0] in members.dims
    ]
    rows, shown = [], max(1, _MOST_ROWS // len(names))
    for place, _ in zip(np.ndindex(members.shape), range(shown), strict=False):
        own = result.isel(dict(zip(members.dims, place, strict=True)))
        rows += [[*(own[k].item() for k in varied), name, *own[name].values] for name in names]
    print_table([*varied, "at the end", *columns], rows[:_MOST_ROWS])
    if len(names) * members.size > min(len(rows), _MOST_ROWS):
        print_line("These are the first rows. Save them all with -o.")
    for name in ("stopped", "failed"):
        if name in result and (share := float(result[name].mean())):
            print_line(f"{100 * share:.4g}% of the runs {name}.")
