"""Compile a program, and run it over many members on all cores."""

import ctypes
import threading
from collections.abc import Sequence

import llvmlite.binding as llvm
import numpy as np

from jaxeco._engines.fused import target
from jaxeco._engines.fused.emit import symbol
from jaxeco._engines.fused.program import KernelLayout, Program
from jaxeco._engines.fused.skeleton import kernel_text
from jaxeco._engines.threads import Cancel, in_parallel, worker_count
from jaxeco._symbolic.lookups import table_of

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
_compiling = threading.Lock()


class Kernel:
    """Machine code for one program. ctypes releases the GIL, so plain threads run it in parallel."""

    def __init__(self, program: Program) -> None:
        host = target.host()
        self.program, self.layout = program, KernelLayout(program)
        self.lanes = host.lanes
        text = kernel_text(program, self.layout, self.lanes, host.architecture)
        # The machine code reads these, and so must keep them.
        self._tables = {own for own in map(table_of, program.nodes) if own and own.is_constant}
        with _compiling:
            for table in self._tables:
                llvm.add_symbol(symbol(table), table.values.ctypes.data)
            module = llvm.parse_assembly(text)
            module.verify()
            self._code = llvm.create_mcjit_compiler(module, host.machine())
            self._code.finalize_object()
            self.function = _SIGNATURE(self._code.get_function_address("kernel"))

    def run(
        self,
        size: int,
        shared: np.ndarray,
        inputs: Sequence[np.ndarray],
        outputs: Sequence[np.ndarray],
        table: np.ndarray | None = None,
        records: np.ndarray | None = None,
    ) -> None:
        """Run `size` members.

        `inputs` has a float64 column for each carried and then each fixed node; a column of one
        value, or of stride 0, is the same for all. `outputs` has one for each of the first updated nodes.
        `records` is C-contiguous, of shape (rows, values).
        """
        program, layout = self.program, self.layout
        template = np.zeros((layout.slot_count, self.lanes))
        loads = []
        for i, (n, column) in enumerate(
            zip((*program.carried, *program.fixed), inputs, strict=True)
        ):
            stride = column.strides[0] if column.size > 1 else 0
            # Idle lanes compute too, and valid numbers keep them quick.
            template[layout.slots[n]] = column.flat[0]
            if stride or i < len(program.carried):
                loads.append((column.ctypes.data, stride, layout.slots[n]))
        stores = [(c.ctypes.data, c.strides[0], i) for i, c in enumerate(outputs)]
        load_table, store_table = np.array(loads, np.uint64), np.array(stores, np.uint64)
        table = np.zeros(1) if table is None else np.ascontiguousarray(table, np.float64)
        rows = np.zeros((1, 1)) if records is None else records

        def run_block(block: range, cancel: Cancel) -> None:
            frame = aligned_copy(template)
            scalars = np.concatenate([shared, np.zeros(len(layout.per_call) + 1)])
            self.function(
                *(frame.ctypes.data, scalars.ctypes.data),
                *(load_table.ctypes.data, len(loads), store_table.ctypes.data, len(stores)),
                *(block.start, block.stop),
                *(table.ctypes.data, len(table) - 1, rows.ctypes.data, len(rows) - 1),
                cancel.address,
            )

        workers = worker_count()
        rounds = -(-size // (workers * _LARGEST_BLOCK))
        length = max(self.lanes, -(-size // (workers * rounds)))
        blocks = [range(start, min(start + length, size)) for start in range(0, size, length)]
        # A short map cannot hang, and is over before a thread would start.
        if not program.carried and size * layout.size < 2_000_000:
            run_block(range(size), Cancel())
        else:
            in_parallel(run_block, blocks)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    buffer = np.empty(values.size + 8)
    start = -buffer.ctypes.data % 64 // 8
    aligned = buffer[start : start + values.size]
    aligned[:] = values.ravel()
    return aligned
