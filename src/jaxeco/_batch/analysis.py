"""What an analysis must offer to be run in chunks."""

import dataclasses
import importlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._batch.study import Study
from jaxeco._core.clashes import NameClashError, aliased, translated
from jaxeco._core.ensemble import Draws, Ensemble, Rows
from jaxeco._core.members import Members

# The one dimension of a piece's members, whatever the ensemble's shape.
MEMBER = "member"


@dataclasses.dataclass(frozen=True)
class Piece:
    """One chunk's outcome.

    The variables of `dataset` over `MEMBER` are final, and go straight into the store. Only the
    merge reads `digest`, which is small and plain JSON, and `held`.
    """

    dataset: xr.Dataset
    digest: Any = None
    held: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """What a merge can see of all the pieces."""

    digests: list[Any]
    held: Callable[[int], dict[str, np.ndarray]]
    share: Callable[[int], range]
    # A final variable of all the members, with the members first.
    read: Callable[[str], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Merged:
    """What only all the chunks together determine: `whole`, and more variables for each chunk."""

    whole: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)
    of_chunk: Callable[[int], xr.Dataset] | None = None


class Analysis:
    """A checked request. `run` depends on its share alone, so a chunk run twice is the same."""

    members: Members
    # For choosing and checking the size of a chunk.
    bytes_per_member: int
    usual_chunk: int
    # Whether the starts that all members share are coordinates of the result.
    has_starts = False
    # The dimension whose length differs between chunks, and what pads integers along it if not 0.
    ragged: str | None = None
    padding: Mapping[str, int] = {}

    def warn(self) -> None:
        """Of what is doubtful in the request: once, to whoever starts the run."""

    def warm_up(self) -> None:
        """Work that a worker does once, before its first chunk."""

    def run(self, share: range) -> Piece:
        raise NotImplementedError

    def merge(self, chunks: Chunks) -> Merged:
        return Merged()


def prepare(study: Study, *, on_cpu: bool = False) -> Analysis:
    """Check the study's options. A login node checks them `on_cpu`, since it has no GPU."""
    options = dict(study.file.section("options"))
    if on_cpu and options.get("device", "auto") in ("auto", "gpu"):
        options["device"] = "cpu"
    module = importlib.import_module(f"jaxeco._batch.analyses.{study.analysis}")
    try:
        return _prepared(module, study, options)
    except (ValueError, TypeError) as error:
        if str(error).startswith(study.file.source.path.name):
            raise
        # A message about an option starts with its name.
        words = re.findall(r"\w+", str(error))[:2]
        blamed = [("options", key) for key in options if key in words]
        raise study.file.fault(error, *(blamed[0] if blamed else ())) from error


def _prepared(module: Any, study: Study, options: dict[str, Any]) -> Analysis:
    try:
        return module.prepare(study, dict(options))
    except NameClashError as clash:
        model, aliases = aliased(study.model, clash.names)
    own = translated(study.ensemble, study.model, aliases)
    options = {key: translated(value, study.model, aliases) for key, value in options.items()}
    return _prepared(module, dataclasses.replace(study, model=model, ensemble=own), options)


def flat(members: Members, share: range) -> Members:
    """Stands in for the members of a share, so that an analysis lays out their result."""
    # A lone member's result may be looked at more closely, which takes its real values.
    columns = members.columns(np.array([share.start])) if len(share) == 1 else {}
    factor = Rows(columns) if columns else Draws(len(share), {}, 0)
    return Members(members.model, Ensemble((factor,), members.ensemble._fixed))
