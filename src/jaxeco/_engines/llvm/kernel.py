"""Compile a program, and run it over many members on all cores."""

import ctypes
import functools
import hashlib
import itertools
import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from jaxeco._core.varied import Picked
from jaxeco._engines.fused.program import KernelLayout, Program
from jaxeco._engines.llvm import target
from jaxeco._engines.llvm.emit import Module, symbol
from jaxeco._engines.llvm.rolled import Roller, packing
from jaxeco._engines.llvm.skeleton import kernel_text
from jaxeco._engines.threads import Cancel, in_parallel, worker_count
from jaxeco._symbolic.lookups import table_of
from jaxeco._symbolic.products import Matrix

_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_SIGNATURE = ctypes.CFUNCTYPE(
    None,
    *(_POINTER, _POINTER),
    *(_POINTER, _INTEGER) * 2,
    *(_INTEGER, _INTEGER),
    *(_POINTER, _INTEGER) * 2,
    _POINTER,
)

# Lanes idle at the end of a block, and cores at the end of a call: blocks balance the two.
_LARGEST_BLOCK = 4096
# Of the members' own matrices, which are made a block at a time.
_ENTRIES_IN_A_BLOCK = 2**22
_compiling = threading.Lock()


class KernelText:
    """A program as LLVM text for a processor, with what that code expects to be given."""

    def __init__(self, program: Program, on: target.Target, own: Collection[Matrix] = ()) -> None:
        """`own` are the matrices that differ between members."""
        self.layout = KernelLayout(program, own)
        self.lanes = on.lanes_for(program)
        module = Module(self.layout, self.lanes)
        roller = Roller(module, program.matrices, own) if program.is_rolled else None
        text = kernel_text(program, module, on.architecture, roller)
        self.places = roller.places if roller else {}
        self.slot_count = roller.slot_count if roller else self.layout.slot_count
        self.constants = np.array([*(n.value for n in (roller.constants if roller else ())), 0.0])
        self.offsets = np.array(roller.offsets if roller else (), np.uint32)
        self.symbol = (
            f"offsets_{hashlib.blake2b(self.offsets.tobytes(), digest_size=16).hexdigest()}"
        )
        self.text = f"@OFFSETS = external global i32\n{text}".replace("OFFSETS", self.symbol)


class Kernel:
    """Machine code for one program. ctypes releases the GIL, so plain threads run it in parallel."""

    def __init__(self, program: Program, own: Collection[Matrix] = ()) -> None:
        host = target.host()
        source = KernelText(program, host, own)
        self.program, self.layout, self.lanes = program, source.layout, source.lanes
        self.slot_count, self.constants = source.slot_count, source.constants
        self._own, self._places = own, source.places
        self.slots = np.array(
            [self.layout.slots[n] for n in (*program.carried, *program.fixed)], int
        )
        self._is_carried = np.arange(len(self.slots)) < len(program.carried)
        self._packings = {matrix: packing(matrix) for matrix in program.matrices}
        # The machine code reads these, and so must keep them.
        tables = {own for own in map(table_of, program.nodes) if own and own.is_constant}
        self._linked = {symbol(own): own.values for own in tables} | {source.symbol: source.offsets}
        self.text, self.function = source.text, self._loaded(host, source.text)

    def _loaded(self, host: target.Target, text: str) -> Callable[..., None]:
        with _compiling:
            code = host.compiled(text)
            with target.needing_the_jit():
                for name, values in self._linked.items():
                    llvm.add_symbol(name, values.ctypes.data)
                self._code = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host.machine())
                self._code.add_object_file(llvm.ObjectFileRef.from_data(code))
                self._code.finalize_object()
                if not (address := self._code.get_function_address("kernel")):
                    raise RuntimeError("the compiled code has no address")
            return _SIGNATURE(address)

    def run(
        self,
        size: int,
        shared: np.ndarray,
        inputs: Sequence[np.ndarray | Picked],
        outputs: Sequence[np.ndarray],
        table: np.ndarray | None = None,
        records: np.ndarray | None = None,
        entries: Any = None,
    ) -> None:
        """Run `size` members.

        `inputs` are float64 arrays with the members first, whose entries are the carried and then the
        fixed nodes; one of a single row, or of stride 0, is the same for all. Those of `outputs` are the
        first updated nodes. `records` is C-contiguous, of shape (rows, values). `entries(matrix, members,
        positions)` has a row for each position, and a column for each member or one for all.
        """
        program, layout = self.program, self.layout
        (load_table, firsts), store_table = _columns(inputs), _columns(outputs)[0]
        load_table[:, 2], store_table[:, 2] = self.slots, np.arange(len(store_table))
        load_table = load_table[(load_table[:, 1] != 0) | self._is_carried]
        # Idle lanes compute too, and valid numbers keep them quick.
        template = np.zeros((layout.exchange, self.lanes))
        template[self.slots] = np.array(firsts)[:, None]
        table = np.zeros(1) if table is None else np.ascontiguousarray(table, np.float64)
        rows = np.zeros((1, 1)) if records is None else records

        packed = [
            entries(matrix, slice(0), positions).ravel()
            for matrix, positions in self._packings.items()
            if matrix not in self._own
        ]

        def run_block(block: range, cancel: Cancel) -> None:
            frame = aligned_frame(template, self.slot_count)
            scalars = np.concatenate(
                [shared, np.zeros(len(layout.per_call)), *packed, self.constants]
            )
            members = slice(block.start, block.stop)
            own = {m: entries(m, members, self._packings[m]) for m in self._own}
            more = [self._loads(*pair, block) for pair in own.items()]
            loaded = np.vstack([load_table, *more]) if more else load_table
            self.function(
                *(frame.ctypes.data, scalars.ctypes.data),
                *(loaded.ctypes.data, len(loaded), store_table.ctypes.data, len(store_table)),
                *(block.start, block.stop),
                *(table.ctypes.data, len(table) - 1, rows.ctypes.data, len(rows) - 1),
                cancel.address,
            )

        workers = worker_count()
        held = sum(matrix.size for matrix in self._own)
        largest = max(min(_LARGEST_BLOCK, _ENTRIES_IN_A_BLOCK // max(held, 1)), 8 * self.lanes)
        rounds = -(-size // (workers * largest))
        length = max(self.lanes, -(-size // (workers * rounds)))
        blocks = [range(start, min(start + length, size)) for start in range(0, size, length)]
        # A short map cannot hang, and is over before a thread would start.
        if not program.carried and size * layout.size < 2_000_000:
            run_block(range(size), Cancel())
        else:
            in_parallel(run_block, blocks)

    def _loads(self, matrix: Matrix, entries: np.ndarray, block: range) -> np.ndarray:
        """The columns that put each member's own matrix into its lane."""
        rows, (down, across) = np.arange(len(entries)), entries.strides
        addresses = entries.ctypes.data - block.start * across + rows * down
        columns = addresses, np.full(len(rows), across), self._places[matrix] + rows, 0 * rows
        return np.stack(columns, axis=1)


compiled = functools.lru_cache(maxsize=512)(Kernel)


def _columns(arrays: Sequence[np.ndarray | Picked]) -> tuple[np.ndarray, list[float]]:
    """The kernel's table for the entries of these, but for the slots; and the first member's values."""
    heads, offsets, firsts = [], [], []
    for array in arrays:
        own, rows = (array.stack, _address(array.rows)) if isinstance(array, Picked) else (array, 0)
        heads.append((_address(own), own.strides[0] * (len(array) > 1 or rows > 0), 0, rows))
        offsets.append(_offsets(own.shape[1:], own.strides[1:]))
        firsts += array[:1].ravel().tolist()
    table = np.array(heads, np.int64).reshape(-1, 4).repeat(list(map(len, offsets)), axis=0)
    table[:, 0] += np.fromiter(itertools.chain(*offsets), np.int64, len(table))
    return table, firsts


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


@functools.lru_cache(maxsize=1024)
def _offsets(shape: tuple[int, ...], strides: tuple[int, ...]) -> list[int]:
    steps = ([stride * i for i in range(size)] for size, stride in zip(shape, strides, strict=True))
    return list(map(sum, itertools.product(*steps)))


def aligned_frame(first: np.ndarray, slot_count: int) -> np.ndarray:
    """With these values in its first slots, and zeros in the others."""
    buffer = np.zeros(slot_count * first.shape[1] + 8)
    aligned = buffer[-buffer.ctypes.data % 64 // 8 :]
    aligned[: first.size] = first.ravel()
    return aligned
