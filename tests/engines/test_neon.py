"""Kernels for 64-bit ARM, run under QEMU. Needs Debian's qemu-user and gcc-aarch64-linux-gnu."""

import ctypes
import itertools
import subprocess
from pathlib import Path

import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from structured_cases import community

import jaxeco as je
from jaxeco._engines.llvm import engine, kernel, target

pytestmark = pytest.mark.system
ARM = target.Target("aarch64-unknown-linux-gnu", "generic", "+neon")


def emulated(own, program, *arguments):
    """What `Kernel.function` does, with the memory that it reads sent to the program and back."""
    frame, scalars, loads, n_loads, stores, n_stores, begin, end, times, last, rows, last_row, _ = (
        arguments
    )
    image, written = bytearray(128), []

    def sent(address, size, is_written=False):
        place = len(image)
        image.extend(ctypes.string_at(address, size) + bytes(64 - size % 64))
        written.extend([(address, place, size)] * is_written)
        return place

    def sent_columns(address, count, is_written):
        table = (
            np.frombuffer(ctypes.string_at(address, 32 * count), np.int64).reshape(-1, 4).tolist()
        )
        for column in table:
            (first, stride, _, picks), low, high = column, begin, end - 1
            if picks:
                low, high = 0, np.frombuffer(ctypes.string_at(picks, 8 * end), np.int64).max()
                column[3] = sent(picks, 8 * end)
            size = int(high - low) * stride + 8
            column[0] = sent(first + low * stride, size, is_written) - low * stride
        table = np.array(table, np.int64)
        return sent(table.ctypes.data, table.nbytes), count

    packed = sum(len(order) for matrix, order in own._packings.items() if matrix not in own._own)
    width = len(own.program.record.values) if own.program.record else 1
    header = [
        sent(frame, 8 * own.slot_count * own.lanes),
        sent(scalars, 8 * (len(own.layout.scalars) + packed + len(own.constants))),
        *sent_columns(loads, n_loads, False),
        *sent_columns(stores, n_stores, True),
        *(begin, end, sent(times, 8 * (last + 1)), last),
        *(sent(rows, 8 * width * (last_row + 1), True), last_row, 120),
    ]
    image[:112] = np.array([len(image), *header], np.int64).tobytes()
    result = subprocess.run(["qemu-aarch64", program], input=image, capture_output=True, check=True)
    for address, place, size in written:
        ctypes.memmove(address, result.stdout[place : place + size], size)


@pytest.fixture(autouse=True)
def on_arm(monkeypatch, tmp_path):
    numbers = itertools.count()

    def loaded(self, host, text):
        stem = tmp_path / f"kernel{next(numbers)}"
        machine = llvm.Target.from_triple(host.triple).create_target_machine(
            features=host.features, reloc="pic", codemodel="small"
        )
        stem.with_suffix(".o").write_bytes(machine.emit_object(llvm.parse_assembly(text)))
        tables = (
            f"_Alignas(8) const unsigned char {name}[] = {{{','.join(map(str, v.tobytes() + bytes(1)))}}};"
            for name, v in self._linked.items()
        )
        stem.with_suffix(".c").write_text("\n".join(tables))
        runner = Path(__file__).parents[1] / "data" / "kernel_runner.c"
        parts = runner, stem.with_suffix(".o"), stem.with_suffix(".c")
        subprocess.run(["aarch64-linux-gnu-gcc", "-static", *parts, "-lm", "-o", stem], check=True)
        return lambda *arguments: emulated(self, stem, *arguments)

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setenv("JAXECO_THREADS", "1")
    monkeypatch.setattr(target, "host", lambda: ARM)
    monkeypatch.setattr(kernel.Kernel, "_loaded", loaded)
    monkeypatch.setattr(engine, "compiled", kernel.Kernel)
    yield
    assert next(numbers) > 0


@pytest.mark.parametrize("solver", ["tsit5", "dopri8", "taylor", "implicit"])
def test_each_method_follows_the_formula(solver):
    model = je.model(
        lambda t, y, p: jnp.stack([p.r * y[0] * (1 - y[0]), jnp.cos(t) + jnp.arctan(t)]),
        states={"x": None, "y": None},
        params={"r": 1.0},
        start={"x": 0.1, "y": 0},
    )
    r, t = np.linspace(0.5, 2, 11), np.array([1.0, 4.0])
    run = je.simulate(model, {"r": r}, t, solver=solver, rtol=1e-9)
    np.testing.assert_allclose(run["x"], 1 / (1 + 9 * np.exp(-np.outer(r, t))), rtol=1e-7)
    area = np.sin(t) + t * np.arctan(t) - np.log1p(t * t) / 2
    np.testing.assert_allclose(run["y"][0], area, rtol=1e-7)


def test_loops_and_matrix_products():
    model = community(20)
    run = je.simulate(model, {"x": 0.5}, [5.0])
    exact = solve_ivp(
        lambda t, x: x * (1 - model.params.A @ x), (0, 5), np.full(20, 0.5), rtol=1e-11, atol=1e-14
    )
    np.testing.assert_allclose(run["x"][0], exact.y[:, -1], rtol=1e-6)


def test_basins_are_labelled():
    model = je.model(lambda t, y, p: y - y**3, states={"x": (-2, 2)})
    starts = np.linspace(-2, 2, 20)
    np.testing.assert_array_equal(je.basins(model, {"x": starts})["label"], starts > 0)
