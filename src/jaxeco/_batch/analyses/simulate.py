"""`simulate` in chunks. There is nothing to merge."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco._batch.analysis import Analysis, Piece, flat
from jaxeco._batch.study import Study, numbers
from jaxeco._batch.study_file import text_value
from jaxeco._core.errors import InputError
from jaxeco._core.events import Pulse
from jaxeco._core.model import Model
from jaxeco._files.equations.changes import parse_change
from jaxeco._trajectories import clock, coverage, simulate

_USUAL_BYTES = 2**26


class Simulate(Analysis):
    has_starts = True

    def __init__(self, simulation: simulate.Simulation) -> None:
        self.simulation, self.members = simulation, simulation.members
        self.bytes_per_member = simulation.bytes_per_member
        most = 10**6 // simulation.runs_per_member
        self.usual_chunk = max(1, min(most, _USUAL_BYTES // self.bytes_per_member))

    def warn(self) -> None:
        self.simulation.warn()

    def run(self, share: range) -> Piece:
        part = dataclasses.replace(self.simulation, members=flat(self.members, share))
        return Piece(part.dataset(self.simulation.run(share)))


def prepare(study: Study, options: dict[str, Any]) -> Simulate:
    model, readers = study.model, {"pulses": _pulses, "stop_below": _levels, "stop_above": _levels}
    for key, value in options.items():
        with study.file.at("options", key):
            if key in ("t", "jumps"):
                options[key] = np.asarray(numbers(key, value)).tolist()
            elif key == "t0":
                options[key] = clock.start_time(value)
            elif key in readers:
                options[key] = readers[key](model, value)
    t = options.pop("t", None)
    if t is None and coverage.own_span(model, options.get("t0"))[1] is None:
        raise InputError(f"{model.name} has no end time of its own. In [options], write t = 100.")
    return Simulate(simulate.prepare(model, study.ensemble, t, **options))


def _pulses(model: Model, texts: Any) -> list[Pulse]:
    pulses = []
    for text in texts if isinstance(texts, list) else [texts]:
        change, at, times = text_value("A pulse", text).rpartition("@")
        if not at:
            raise InputError(f'Cannot read the pulse {text!r}. Write it as "x=x/2@1,2,3".')
        pulses.append(Pulse(numbers("the pulse", times), parse_change(change, model)))
    return pulses


def _levels(model: Model, levels: Any) -> dict[Any, Any]:
    if not isinstance(levels, dict):
        raise InputError('Write thresholds as {x = 0.01}, or for a sum as {"x+y" = 0.01}.')
    return {
        name
        if name in (*model.states, *model.outputs)
        else tuple(map(str.strip, name.split("+"))): level
        for name, level in levels.items()
    }
