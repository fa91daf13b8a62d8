"""What can be checked of other processors and devices without having them."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import llvmlite.binding as llvm
import numpy as np
import pytest
from examples import logistic, pendulum, rosenzweig
from structured_cases import community

import jaxeco as je
from jaxeco._engines import threads
from jaxeco._engines.llvm import kernel, target
from jaxeco._engines.xla import devices, engine

pytestmark = pytest.mark.whole_pools


def renewed(model):
    """The same model with no compiled code."""
    return je.model(lambda t, y, p: model(t, y), states=model.ranges)


@pytest.mark.skipif("+avx2" not in target.host().features, reason="runs x86 code")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma"), ("x86-64", "")])
def test_narrower_processors_give_the_same_answers(monkeypatch, cpu, features):
    members = je.sample(50, pendulum.ranges)
    native = je.simulate(pendulum, members, [1.0, 5.0])
    narrow = target.Target(target.host().triple, cpu, features)
    monkeypatch.setattr(target, "host", lambda: narrow)
    np.testing.assert_allclose(
        je.simulate(renewed(pendulum), members, [1.0, 5.0])["omega"], native["omega"], atol=1e-6
    )


@pytest.mark.parametrize("model", [rosenzweig, community(20)])
def test_kernels_compile_to_neon(monkeypatch, model):
    kernels, run = [], kernel.Kernel.run
    monkeypatch.setattr(
        kernel.Kernel, "run", lambda self, *a, **k: (kernels.append(self), run(self, *a, **k))
    )
    je.simulate(model, t=[1.0, 2.0])
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = target.Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
    text = kernel.KernelText(kernels[0].program, arm).text
    assembly = arm.machine().emit_assembly(llvm.parse_assembly(text))
    assert "fmla" in assembly
    assert ".2d" in assembly


def test_subnormals_are_flushed_inside_the_kernel_only():
    from jaxeco._engines.engine import choose_engine

    choose_engine(logistic).map(lambda model, x: 2 * x, logistic, {}, np.ones(1))
    assert sys.float_info.min / float(os.getpid() + 1) > 0


SEVERAL_DEVICES = """
import hashlib, jax, numpy as np, jaxeco as je
from examples import logistic, rosenzweig
from jaxeco._engines.xla import devices
from jaxeco._engines.xla.pools import Pools
used, fetched = set(), Pools._fetched
Pools._fetched = lambda self, array: (used.update(array.devices()), fetched(self, array))[1]
digest = hashlib.sha256()
for engine in ("fused", "diffrax"):
    run = je.simulate(logistic, je.sample(5000, {"x": (0, 2)}), [1.0, 2.0], engine=engine)
    np.testing.assert_allclose(run.x, run.x_0 / (run.x_0 + (1 - run.x_0) * np.exp(-run.t)), rtol=1e-6)
    digest.update(run.x.values.tobytes())
case8 = je.models.hsieh("case8")
digest.update(je.basins(case8, je.sample(3000, case8.ranges)).label.values.tobytes())
digest.update(je.basins(case8, je.sample(2**17, case8.ranges)).label.values.tobytes())
used.clear()
devices.CPU_LANES = 32
plane = je.scan(rosenzweig, {"K": np.linspace(1.53, 5.9, 64)}, 256)
assert {"cycle", "equilibrium"} <= set(plane.kind.values.ravel())
digest.update(np.array([plane[k] for k in ("period", "share", "lyapunov")]).tobytes())
print(len(used), digest.hexdigest())
"""


@pytest.mark.system
def test_several_devices_share_the_members_and_change_nothing():
    def printed(count):
        flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={count}"}
        flags |= {"JAX_PLATFORMS": "cpu", "JAXECO_FUSED_TARGET": "xla"}
        command, folder = [sys.executable, "-c", SEVERAL_DEVICES], Path(__file__).parents[1]
        return subprocess.check_output(
            command, env=os.environ | flags, cwd=folder, text=True
        ).split()

    one, two = printed(1), printed(2)
    assert (one[0], two[0], one[1]) == ("1", "2", two[1])


def test_the_pool_is_halved_when_the_device_runs_out_of_memory(monkeypatch):
    call, tried = engine.DiffraxEngine._call, []

    def small_device(self, program, function, shared, own):
        if own is not None:
            tried.append(jax.tree.leaves(own)[0].shape[-1])
        if own is not None and tried[-1] > devices.CPU_LANES // 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, program, function, shared, own)

    monkeypatch.setattr(engine.DiffraxEngine, "_call", small_device)
    run = je.simulate(logistic, je.sample(100, {"x": (0, 2)}), 1.0, engine="diffrax")
    np.testing.assert_allclose(
        run["x"], run["x_0"] / (run["x_0"] + (1 - run["x_0"]) / np.e), rtol=1e-6
    )
    assert sorted(set(tried)) == [devices.CPU_LANES // n for n in (4, 2, 1)]


@pytest.mark.parametrize("memory", [2**20, 2**30, 80 * 2**30])
def test_pools_fit_the_devices_memory(memory):
    assert 0 < devices.POOLS_PER_GPU * devices.lanes_within(memory, 5000) * 5000 <= memory


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_asking_for_an_absent_gpu_gives_the_install_line():
    with pytest.raises(ValueError, match=r"no GPU.*pip install"):
        je.simulate(logistic, t=1.0, device="gpu")


def test_float32_runs_in_float32():
    run = je.simulate(logistic, je.sample(100, {"x": (0, 2)}), 1.0, precision="float32")
    error = np.abs(run["x"] * (run["x_0"] + (1 - run["x_0"]) / np.e) / run["x_0"] - 1)
    assert (run.attrs["engine"], run.attrs["precision"]) == ("diffrax", "float32")
    assert 1e-8 < error.max() < 1e-4


def test_ctrl_c_ends_a_run_that_would_take_days(engine):
    options = {"solver": "tsit5", "max_steps": 10**15, "engine": engine}
    je.simulate(rosenzweig, t=1.0, **options)
    # The run must start threads of its own, to be seen to end.
    vars(threads._idle).clear()
    before = set(threading.enumerate())
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        je.simulate(rosenzweig, je.sample(100, rosenzweig.ranges), 1e14, **options)
    while set(threading.enumerate()) - before:
        time.sleep(0.01)
