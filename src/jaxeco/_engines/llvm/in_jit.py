"""A kernel as a call within a program of XLA's, through its foreign function interface.

The handler is LLVM text too, so no C compiler is needed. It reads XLA's call frame, whose layout is in
jaxlib's xla/ffi/api/c_api.h, and which only ever grows at its end.
"""

import ctypes
import functools
import hashlib
import re
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np

from jaxeco._core.machine import usable_cores
from jaxeco._engines.llvm import target
from jaxeco._engines.llvm.kernel import Kernel

# A thread repays its start with this many operations in a step of all its members.
_WORK_OF_A_THREAD = 120_000
_MOST_THREADS, _BLOCKS_OF_A_THREAD = 64, 4

_HANDLER = """
{threads_declared}
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)

; The data of the buffer with this number, in the list at this place of the call frame.
define internal ptr @buffer(ptr %frame, i64 %place, i64 %number) {{
  %at_list = getelementptr i8, ptr %frame, i64 %place
  %list = load ptr, ptr %at_list
  %at_buffer = getelementptr ptr, ptr %list, i64 %number
  %buffer = load ptr, ptr %at_buffer
  %at_data = getelementptr i8, ptr %buffer, i64 24
  %data = load ptr, ptr %at_data
  ret ptr %data
}}

; A kernel's table of columns, for a matrix with a row for each member.
define internal void @columns(ptr %table, ptr %matrix, i64 %count, ptr %slots) {{
entry:
  %stride = mul i64 %count, 8
  br label %column
column:
  %i = phi i64 [0, %entry], [%next, %column]
  %address = getelementptr double, ptr %matrix, i64 %i
  %at_slot = getelementptr i64, ptr %slots, i64 %i
  %slot = load i64, ptr %at_slot
  %own = getelementptr [4 x i64], ptr %table, i64 %i
  %own_stride = getelementptr i64, ptr %own, i64 1
  %own_slot = getelementptr i64, ptr %own, i64 2
  %own_rows = getelementptr i64, ptr %own, i64 3
  store ptr %address, ptr %own
  store i64 %stride, ptr %own_stride
  store i64 %slot, ptr %own_slot
  store i64 0, ptr %own_rows
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %column, label %exit
exit:
  ret void
}}

; A thread's work. The job is the call frame, the next member, and the next part of the scratch space.
define internal ptr @work(ptr %job) {{
entry:
  %frame = load ptr, ptr %job
  %next_member = getelementptr i64, ptr %job, i64 1
  %next_part = getelementptr i64, ptr %job, i64 2
  %sizes = call ptr @buffer(ptr %frame, i64 72, i64 0)
{sizes}
  %inputs = call ptr @buffer(ptr %frame, i64 72, i64 1)
  %given = call ptr @buffer(ptr %frame, i64 72, i64 2)
  %times = call ptr @buffer(ptr %frame, i64 72, i64 3)
  %outputs = call ptr @buffer(ptr %frame, i64 112, i64 0)
  %records = call ptr @buffer(ptr %frame, i64 112, i64 1)
  %scratch = call ptr @buffer(ptr %frame, i64 112, i64 2)
  %offset = atomicrmw add ptr %next_part, i64 {scratch_bytes} monotonic
  %part = getelementptr i8, ptr %scratch, i64 %offset
  %number = ptrtoint ptr %part to i64
  %negative = sub i64 0, %number
  %padding = and i64 %negative, 63
  %slots = getelementptr i8, ptr %part, i64 %padding
  %scalars = getelementptr i8, ptr %slots, i64 {frame_bytes}
  %loads = getelementptr i8, ptr %scalars, i64 {scalar_bytes}
  %stores = getelementptr [4 x i64], ptr %loads, i64 {inputs}
  %cancelled = alloca i32
  store i32 0, ptr %cancelled
  call void @llvm.memset.p0.i64(ptr %slots, i8 0, i64 {frame_bytes}, i1 false)
  call void @llvm.memcpy.p0.p0.i64(ptr %scalars, ptr %given, i64 {scalar_bytes}, i1 false)
  call void @columns(ptr %loads, ptr %inputs, i64 {inputs}, ptr inttoptr (i64 {slots} to ptr))
  call void @columns(ptr %stores, ptr %outputs, i64 %wanted, ptr inttoptr (i64 {slots} to ptr))
  br label %take
take:
  %begin = atomicrmw add ptr %next_member, i64 %block monotonic
  %is_left = icmp slt i64 %begin, %members
  br i1 %is_left, label %run, label %exit
run:
  %whole = add i64 %begin, %block
  %is_short = icmp slt i64 %members, %whole
  %end = select i1 %is_short, i64 %members, i64 %whole
  call void inttoptr (i64 {kernel} to ptr)(ptr %slots, ptr %scalars, ptr %loads, i64 {inputs},
      ptr %stores, i64 %wanted, i64 %begin, i64 %end, ptr %times, i64 %last_time,
      ptr %records, i64 %last_row, ptr %cancelled)
  br label %take
exit:
  ret ptr null
}}

define ptr @handler(ptr %frame) {{
entry:
  %job = alloca [3 x i64]
  %ids = alloca [{most_threads} x i64]
  %at_extension = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %at_extension
  %is_run = icmp eq ptr %extension, null
  br i1 %is_run, label %run, label %version
version:
  ; XLA first calls with an extension, to ask for the version of the interface.
  %at_metadata = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %at_metadata
  %numbers = getelementptr i8, ptr %metadata, i64 24
  store <3 x i32> <i32 {major}, i32 {minor}, i32 0>, ptr %numbers, align 4
  ret ptr null
run:
  store [3 x i64] zeroinitializer, ptr %job
  store ptr %frame, ptr %job
  %sizes = call ptr @buffer(ptr %frame, i64 72, i64 0)
{sizes}
{threads}
}}
"""
_ALONE = "%done = call ptr @work(ptr %job)\nret ptr null"
# A thread that cannot be started leaves its share to the others.
_WITH_THREADS = """
  br label %more
more:
  %started = phi i64 [0, %run], [%one_more, %start]
  %is_wanted = icmp slt i64 %started, %helpers
  br i1 %is_wanted, label %start, label %own
start:
  %id = getelementptr i64, ptr %ids, i64 %started
  %failure = call i32 @pthread_create(ptr %id, ptr null, ptr @work, ptr %job)
  %one_more = add i64 %started, 1
  %has_started = icmp eq i32 %failure, 0
  br i1 %has_started, label %more, label %own
own:
  %done = call ptr @work(ptr %job)
  br label %wait
wait:
  %joined = phi i64 [0, %own], [%next, %join]
  %is_left = icmp slt i64 %joined, %started
  br i1 %is_left, label %join, label %exit
join:
  %at_id = getelementptr i64, ptr %ids, i64 %joined
  %thread = load i64, ptr %at_id
  %ended = call i32 @pthread_join(i64 %thread, ptr null)
  %next = add i64 %joined, 1
  br label %wait
exit:
  ret ptr null
"""
_PTHREADS = "declare i32 @pthread_create(ptr, ptr, ptr, ptr)\ndeclare i32 @pthread_join(i64, ptr)"
_SIZES = "members", "wanted", "last_time", "last_row", "block", "helpers"
# XLA keeps the address of each handler for good, so its code must stay too.
_registered: dict[str, Any] = {}


@functools.cache
def _version() -> dict[str, str]:
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text()
    return {k.lower(): v for k, v in re.findall(r"define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header)}


def _scalar_count(kernel: Kernel) -> int:
    return len(kernel.layout.scalars) + len(kernel.constants)


def _scratch_size(kernel: Kernel) -> int:
    """A thread's, in numbers: for its lanes, its scalars and its two tables, with room to align them."""
    return kernel.slot_count * kernel.lanes + _scalar_count(kernel) + 8 * len(kernel.slots) + 8


def _name(kernel: Kernel) -> str:
    """That of its handler, which is registered at the first call."""
    name = f"jaxeco_{hashlib.blake2b(kernel.text.encode(), digest_size=16).hexdigest()}"
    if name not in _registered:
        has_threads = sys.platform != "win32"
        loads = (
            f"%at_{k} = getelementptr i32, ptr %sizes, i64 {i}\n%short_{k} = load i32, ptr %at_{k}\n"
            f"%{k} = sext i32 %short_{k} to i64"
            for i, k in enumerate(_SIZES)
        )
        text = _HANDLER.format(
            sizes="\n".join(loads),
            threads=_WITH_THREADS if has_threads else _ALONE,
            threads_declared=_PTHREADS * has_threads,
            most_threads=_MOST_THREADS,
            scratch_bytes=8 * _scratch_size(kernel),
            frame_bytes=8 * kernel.slot_count * kernel.lanes,
            scalar_bytes=8 * _scalar_count(kernel),
            inputs=len(kernel.slots),
            slots=kernel.slots.ctypes.data,
            kernel=ctypes.cast(kernel.function, ctypes.c_void_p).value,  # type: ignore
            **_version(),
        )
        module = llvm.parse_assembly(text)
        module.verify()
        with target.needing_the_jit():
            code = llvm.create_mcjit_compiler(module, target.host().machine())
            code.finalize_object()
        handler = ctypes.c_void_p(code.get_function_address("handler"))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        _registered[name] = kernel, code
    return name


def run(
    kernel: Kernel, shared: Any, inputs: Any, wanted: int, times: Any, rows: int
) -> tuple[jax.Array, jax.Array]:
    """As `Kernel.run`, for a matrix with a row of `inputs` for each member, and no whole products.

    Gives so many of the first carried numbers, and so many `rows` of records.
    """
    members, lanes = len(inputs), kernel.lanes
    most = min(usable_cores(), _MOST_THREADS, -(-members // lanes))
    threads = int(
        np.clip(-(-members // lanes) * lanes * kernel.layout.size // _WORK_OF_A_THREAD, 1, most)
    )
    blocks = 1 if threads == 1 else threads * _BLOCKS_OF_A_THREAD
    block = lanes * -(-members // (blocks * lanes))
    sizes = np.array([members, wanted, len(times) - 1, rows - 1, block, threads - 1], np.int32)
    rest = np.append(np.zeros(len(kernel.layout.per_call)), kernel.constants)
    shapes = (
        (members, wanted),
        (rows, kernel.program.record_width),
        (threads, _scratch_size(kernel)),
    )
    call = jax.ffi.ffi_call(
        _name(kernel), [jax.ShapeDtypeStruct(own, np.float64) for own in shapes]
    )
    outputs, records, _ = call(sizes, inputs, jnp.concatenate([shared, rest]), times)
    return outputs, records
