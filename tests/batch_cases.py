"""Small studies, and ways to run and disturb them."""

import json
import subprocess
import sys
import time

import numpy as np
import xarray as xr

import jaxeco as je
from jaxeco._files.stores.batch_store import BatchStore

# Three stable states, at 1, 3 and 5, parted by the unstable ones at 2 and 4.
WELLS = """
name = "wells"
[states]
x = [0, 6]
y = [0, 2]
[parameters]
r = 1.0
[equations]
x = "-r*(x-1)*(x-2)*(x-3)*(x-4)*(x-5)"
y = "1 - y"
"""

CASE8 = """
model = "hsieh:case8"
analysis = "basins"
output = "case8.zarr"
chunk = {chunk}
[set]
S = 250
P2 = 1
[grid]
I = "1:300:{side}"
P1 = "1:60:{side}"
"""

# These are imported, so that every test has the same model, compiled once.
PREDATOR = """
import examples

model = examples.rosenzweig
"""

LOGISTIC = """
import examples

model = examples.logistic
"""

RUNS = """
model = "logistic.py"
analysis = "simulate"
chunk = 10
[grid]
x = "0.1:2:6"
r = "0.5:1.5:5"
[options]
t = 2
"""


def write(folder, text, name="study.toml"):
    """A study, with the model files that it may name."""
    folder.mkdir(exist_ok=True)
    for file, content in (
        ("wells.toml", WELLS),
        ("predator.py", PREDATOR),
        ("logistic.py", LOGISTIC),
    ):
        if file in text:
            (folder / file).write_text(content)
    (folder / name).write_text(text)
    return folder / name


def result_of(study, **how):
    return je.load(je.batch.run(study, **{"workers": 1} | how).output)


def logistic_at(t, x, r):
    return 1 / (1 + (1 / x - 1) * np.exp(-r * t))


def assert_same(result, expected):
    """Every value exactly, and every attribute but those that say where the result came from."""
    result, expected = result.compute(), expected.compute()
    for dataset in (result, expected):
        for key in ("study", "model_source"):
            dataset.attrs.pop(key, None)
    xr.testing.assert_identical(result, expected)


def start(study, *options):
    """`jaxeco batch run` in a process of its own."""
    command = [sys.executable, "-m", "jaxeco", "batch", "run", str(study), *options]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process, timeout=240):
    try:
        printed, _ = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, printed
    return printed


def wait_until(condition, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def markers(output):
    """Each done chunk's marker. A chunk that is run again gets another, since it has its timing."""
    store = BatchStore(output)
    return {chunk: json.dumps(store.marker(chunk)) for chunk in store.done()}
