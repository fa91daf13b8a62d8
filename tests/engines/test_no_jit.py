"""Where LLVM's code cannot be run, the other engine does the work and says why."""

import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxeco as je


def forbidden(*_):
    raise OSError("cannot allocate executable memory")


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "reason"),
    [
        (llvm, "create_mcjit_compiler", forbidden, "executable memory"),
        (llvm.ExecutionEngine, "get_function_address", lambda *_: 0, "no address"),
    ],
    ids=["refused", "null"],
)
def test_the_other_engine_runs(monkeypatch, owner, name, stand_in, reason):
    monkeypatch.setattr(owner, name, stand_in)
    model = je.model(lambda t, y, p: -y, states=["unseen"], start={"unseen": 1})
    run = je.simulate(model, {}, 1.0)
    assert run["unseen"] == pytest.approx(np.exp(-1), rel=1e-5)
    assert run.attrs["engine"] == "diffrax" and reason in run.attrs["engine_reason"]
    with pytest.raises(je.InputError, match=reason):
        je.simulate(model, {}, 1.0, engine="fused")
