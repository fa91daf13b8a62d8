"""An analysis of many members: a checked request, whose members can be run in any shares.

A public function asks for its `result` in memory. A study runs the same shares wherever it can, and
merges them in a store.
"""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from jaxeco._core import machine
from jaxeco._core.clashes import keeping_names
from jaxeco._core.members import Members
from jaxeco._core.progress import as_part, current_listener, listening
from jaxeco._core.shapes import Indices
from jaxeco._engines.threads import in_parallel, worker_count

# Each one's dimensions after the members', and its values with the members first.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
_BYTES_FOR_THREADS = 2**22
_Part = TypeVar("_Part")
_Arguments = ParamSpec("_Arguments")


@dataclasses.dataclass(frozen=True)
class Piece:
    """One share's outcome.

    Its `variables` are final but for `amendments`, and its `attrs` are the result's unless the merge
    says otherwise. Only the merge reads `digest`, which is small and plain JSON, and `held`.
    """

    variables: Variables
    attrs: dict[str, Any]
    digest: Any = None
    held: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """What a merge can see of all the pieces."""

    digests: list[Any]
    held: Callable[[int], Mapping[str, np.ndarray]]
    share: Callable[[int], range]
    # A final variable of all the members, with the members first.
    read: Callable[[str], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Merged:
    """What only all the pieces together determine: `whole`, and more variables for each piece."""

    whole: xr.Dataset = dataclasses.field(default_factory=xr.Dataset)
    of_chunk: Callable[[int], Variables] | None = None


class Analysis(abc.ABC):
    """`run` depends on its share alone, so that the result does not depend on the sharing."""

    members: Members
    # Whether the starts that all members share are coordinates of the result.
    has_starts: ClassVar[bool] = False
    # The dimension whose length differs between pieces, and what pads integers along it if not 0.
    ragged: ClassVar[str | None] = None
    padding: ClassVar[Mapping[str, int]] = {}
    # The attributes of coded variables; and the variables that label others, as coordinates.
    codes: ClassVar[Mapping[str, dict[str, Any]]] = {}
    labels: ClassVar[tuple[str, ...]] = ()

    @property
    def merge_needs(self) -> tuple[str, ...]:
        """The variables over the members that the merge reads or adds."""
        return ()

    @property
    @abc.abstractmethod
    def bytes_per_member(self) -> int: ...

    @property
    @abc.abstractmethod
    def usual_chunk(self) -> int:
        """The members that a study runs at once."""

    @abc.abstractmethod
    def run(self, share: range) -> Piece: ...

    def amendments(
        self, held: Iterable[Mapping[str, np.ndarray]]
    ) -> tuple[Indices, Variables] | None:
        """Members whose variables change in the light of what all the pieces hold, and the new ones."""
        return None

    def merge(self, chunks: Chunks) -> Merged:
        return Merged()

    def coords(self) -> dict[str, Any]:
        """Those of the result that are not the ensemble's."""
        return {}

    def in_words(self) -> str:
        return f"{self.members.size:,} members"

    def warn(self) -> None:  # noqa: B027
        """Of what is doubtful in the request: once, to whoever starts the run."""

    def warm_up(self) -> None:  # noqa: B027
        """Work that a process does once, before its first share."""

    def result(self) -> xr.Dataset:
        members = self.members
        size = members.size * self.bytes_per_member + members.coords_bytes
        machine.require_memory(size, self.in_words())
        self.warn()
        whole, variables = self.gathered()
        own = self.dataset(variables, members.dims, members.shape)
        coords = members.coords(starts=self.has_starts)
        coords |= {k: v.variable for part in (own, whole) for k, v in part.coords.items()}
        named = {k: v.variable for part in (whole, own) for k, v in part.data_vars.items()}
        return xr.Dataset(named, coords, whole.attrs)

    def gathered(self, shares: Sequence[range] = ()) -> tuple[xr.Dataset, Variables]:
        """All the members, as one share unless others are given, run and merged in memory."""
        size, pieces = self.members.size, []
        for share in (shares := shares or [range(size)]):
            with as_part(share.start, len(share), size):
                pieces.append(self.run(share))
        return self.merged(pieces, shares)

    def merged(self, pieces: list[Piece], shares: Sequence[range]) -> tuple[xr.Dataset, Variables]:
        variables = joined([piece.variables for piece in pieces], self.padding)
        digests, held = [piece.digest for piece in pieces], [piece.held for piece in pieces]
        if amendments := self.amendments(held):
            amend(variables, *amendments, self.padding)
        merged = self.merge(
            Chunks(digests, held.__getitem__, shares.__getitem__, lambda name: variables[name][1])
        )
        if merged.of_chunk:
            variables |= joined(list(map(merged.of_chunk, range(len(pieces)))), self.padding)
        merged.whole.attrs = pieces[0].attrs | merged.whole.attrs
        return merged.whole, variables

    def dataset(
        self, variables: Variables, dims: tuple[str, ...], shape: tuple[int, ...]
    ) -> xr.Dataset:
        """With the members laid out over these dimensions."""
        laid_out = {
            name: ((*dims, *own), values.reshape(shape + values.shape[1:]), self.codes.get(name))
            for name, (own, values) in variables.items()
        }
        labels = {name: laid_out.pop(name) for name in self.labels if name in laid_out}
        return xr.Dataset(laid_out, self.coords() | labels)


def public(prepare: Callable[_Arguments, Analysis]) -> Callable[_Arguments, xr.Dataset]:
    """What users call, from a function that checks the same arguments. `prepared` calls that."""

    @functools.wraps(prepare)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> xr.Dataset:
        return prepare(*arguments, **keywords).result()

    vars(run)["__signature__"] = inspect.signature(prepare).replace(return_annotation=xr.Dataset)
    return keeping_names(run)


def prepared(function: Callable[..., xr.Dataset], *arguments: Any, **keywords: Any) -> Any:
    """The `Analysis` that a `public` function would run."""
    return inspect.unwrap(function)(*arguments, **keywords)


def in_parts(
    work: Callable[[Indices], _Part],
    share: range | Indices,
    most: int,
    least_for_a_core: int = 1,
    threads: int | None = None,
) -> list[_Part]:
    """`work` on at most so many members at a time, with the progress of all parts added up.

    With a part to each core, the work between kernels runs in parallel too.
    """
    indices = np.arange(share.start, share.stop) if isinstance(share, range) else share
    count, workers = -(-len(indices) // max(1, most)), threads or worker_count()
    if len(indices) >= workers * least_for_a_core:
        count = min(count + -count % workers, len(indices))
    parts, done, tell = np.array_split(indices, count), np.zeros(count, int), current_listener()

    def run(number: int, _: object = None) -> _Part:
        def note(some: int, of: int) -> None:
            done[number] = len(parts[number]) * some // max(of, 1)
            tell(int(done.sum()), len(indices))

        with listening(note):
            result = work(parts[number])
        note(1, 1)
        return result

    if count < workers:
        return list(map(run, range(count)))
    return in_parallel(run, range(count), workers=workers)


def blanks(shape: tuple[int, ...], dtype: np.dtype, padding: Any = None) -> np.ndarray:
    """What stands where a member has fewer equilibria, attractors or points than another."""
    usual = np.nan if dtype.kind in "fc" else "" if dtype.kind in "UO" else 0
    return np.full(shape, usual if padding is None else padding, dtype)


def by_member(
    member: Indices, count: int, columns: Variables, padding: Mapping[str, Any], least: int = 0
) -> Variables:
    """Rows that each belong to one of `count` members, and are in their order, as padded arrays."""
    counts = np.bincount(member, minlength=count)
    variables, shape = {}, (count, counts.max(initial=least))
    cell = np.arange(len(member)) + (np.arange(count) * shape[1] - counts.cumsum() + counts)[member]
    for name, (dims, values) in columns.items():
        own = blanks((count * shape[1], *values.shape[1:]), values.dtype, padding.get(name))
        own[cell] = values
        variables[name] = dims, own.reshape(shape + values.shape[1:])
    return variables


def joined(
    parts: list[Variables], padding: Mapping[str, Any], places: Indices | None = None
) -> Variables:
    """Those of members that follow each other, or go to these `places`. The parts are emptied on the
    way, to spare memory."""
    if len(parts) == 1 and places is None:
        return parts[0]
    whole = {}
    for name, (dims, _) in list(parts[0].items()):
        arrays = [part.pop(name)[1] for part in parts]
        ends, widths = np.cumsum(list(map(len, arrays))), np.max([a.shape for a in arrays], axis=0)
        values = np.empty((ends[-1], *widths[1:]), np.result_type(*{a.dtype for a in arrays}))
        put = functools.partial(_put, values, blanks((), values.dtype, padding.get(name)), places)
        pairs = list(zip(arrays, ends, strict=True))
        # Most of the time goes in the first touch of each page, which all cores can share.
        is_large = values.nbytes > _BYTES_FOR_THREADS and not values.dtype.hasobject
        in_parallel(put, pairs) if is_large else list(map(put, pairs))
        whole[name] = dims, values
    return whole


def _put(
    values: np.ndarray,
    blank: Any,
    places: Indices | None,
    part: tuple[np.ndarray, int],
    _: object = None,
) -> None:
    array, end = part
    rows = slice(end - len(array), end) if places is None else places[end - len(array) : end]
    if array.shape[1:] != values.shape[1:]:
        values[rows] = blank
    values[rows, *map(slice, array.shape[1:])] = array


def amend(variables: Variables, rows: Indices, new: Variables, padding: Mapping[str, Any]) -> None:
    """Give these members their new values, with more room where those need it."""
    for name, (dims, old) in variables.items():
        own = new[name][1]
        shape = len(old), *np.maximum(old.shape[1:], own.shape[1:]).astype(int).tolist()
        values, dtype = old, np.result_type(old, own)
        if (shape, dtype) != (old.shape, old.dtype):
            values = blanks(shape, dtype, padding.get(name))
            values[*map(slice, old.shape)] = old
        values[rows] = blanks((), dtype, padding.get(name))
        values[rows, *map(slice, own.shape[1:])] = own
        variables[name] = dims, values
