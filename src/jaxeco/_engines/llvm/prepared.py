"""Thousands of tiny calls of one kernel, for which `Kernel.run` would spend longer setting up."""

import itertools
import threading

import numpy as np

from jaxeco._engines.llvm.kernel import Kernel, aligned_frame
from jaxeco._engines.threads import Cancel


class PreparedMap(threading.local):
    """A kernel with no carry, whose buffers are set up once a thread."""

    SIZE = 1024

    def __init__(self, kernel: Kernel, shape: tuple[int, ...]) -> None:
        program, layout = kernel.program, kernel.layout
        self.function, self.cancel = kernel.function, Cancel()
        self.states, self.result = (
            np.ones((self.SIZE, len(program.fixed))),
            np.ones((self.SIZE, *shape)),
        )
        self.scalars = np.append(np.zeros(len(layout.scalars)), kernel.constants)
        self.shared = self.scalars[: len(program.shared)]
        slots = [layout.slots[node] for node in program.fixed]
        columns = self.result.reshape(self.SIZE, -1).T
        loads, stores = (
            np.array([(c.ctypes.data, c.strides[0], slot, 0) for c, slot in pairs], np.uint64)
            for pairs in (zip(self.states.T, slots, strict=True), zip(columns, itertools.count()))
        )
        frame = aligned_frame(np.ones((layout.exchange, kernel.lanes)), kernel.slot_count)
        unused = np.zeros(1)
        self.kept = kernel, frame, loads, stores, unused
        self.before = frame.ctypes.data, self.scalars.ctypes.data
        self.before += loads.ctypes.data, len(loads), stores.ctypes.data, len(stores)
        self.after = unused.ctypes.data, 0, unused.ctypes.data, 0, self.cancel.address

    def evaluate(self, count: int, y: np.ndarray, *shared: np.ndarray) -> np.ndarray:
        if count > self.SIZE:
            parts = np.split(y, range(self.SIZE, count, self.SIZE))
            return np.concatenate([self.evaluate(len(part), part, *shared) for part in parts])
        np.concatenate(shared, out=self.shared)
        self.states[:count] = y
        if count:
            self.function(*self.before, 0, count, *self.after)
        return self.result[:count].copy()
