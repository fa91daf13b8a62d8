import gc
import os
import signal
from importlib import metadata

import pytest
from hypothesis import HealthCheck, settings

# Tracing makes many objects that last, and to search them often slows every test.
gc.set_threshold(100_000)
os.environ["MPLBACKEND"] = "agg"
# Each core has a worker of its own, beside which BLAS's idle threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests run each of XLA's programs briefly, and these halve the time to compile one. XLA ends the
# process at a flag that it has dropped, so later versions keep their defaults.
if metadata.version("jaxlib").startswith("0.10."):
    flags = "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Not the user's. The workers of one run share it."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXECO_CACHE"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    )


@pytest.fixture(autouse=True)
def _few_lanes(request, monkeypatch):
    """A pool of the usual width would spend its time on lanes that a test's few members leave empty."""
    if not request.node.get_closest_marker("whole_pools"):
        monkeypatch.setattr("jaxeco._engines.xla.devices.CPU_LANES", 32)
        monkeypatch.setattr("jaxeco._engines.xla.devices.USUAL_ROOM", 1024)


@pytest.fixture(params=["fused", pytest.param("diffrax", marks=pytest.mark.system)])
def engine(request):
    return request.param


# A shell starts a background job deaf to Ctrl-C, and the tests that send it would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
