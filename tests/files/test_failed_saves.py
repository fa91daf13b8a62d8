"""A save that cannot finish leaves the old file, the process, and nothing else."""

import errno
import os
import resource
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr

import jaxeco as je

SUFFIXES = [".nc", ".zarr", ".csv"]


def result(size, variables=3):
    values = np.random.default_rng(0).random((variables, size))
    names = np.array([f"start {i}" for i in range(min(size, 500))])
    return xr.Dataset({f"x{i}": ("member", own) for i, own in enumerate(values)}, {"name": names})


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("room", [0, 100, 3000, 100_000])
def test_a_full_disk(tmp_path, suffix, room):
    je.save(result(3), path := tmp_path / f"r{suffix}")
    before, usual = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(je.InputError, match=r"Cannot write .*too large.*unchanged") as caught:
            je.save(result(50_000), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert isinstance(caught.value, OSError) and caught.value.errno == errno.EFBIG
    time.sleep(0.05)
    assert contents(tmp_path) == before
    je.save(result(5), path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_ctrl_c(tmp_path, suffix):
    je.save(result(3), path := tmp_path / f"r{suffix}")
    before = contents(tmp_path)

    def press():
        while not any(tmp_path.glob(".jaxeco-*/*")):
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        je.save(result(2000, 150), path)
    time.sleep(0.1)
    assert contents(tmp_path) == before
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
