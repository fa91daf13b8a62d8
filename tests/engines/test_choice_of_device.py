"""`device="auto"` beside cards that are quick, slow, wrong or short of memory, all played by the CPU.

The clock is a stand-in too, on which each call costs what the test says.
"""

import json
import types

import jax
import numpy as np
import pytest
from examples import logistic

import jaxeco as je
from jaxeco._cli.main import main
from jaxeco._engines import choice
from jaxeco._engines.llvm.engine import FusedEngine
from jaxeco._engines.xla import devices, pools, programs
from jaxeco._engines.xla.engine import FusedXlaEngine
from jaxeco._trajectories import diagnosis

pytestmark = pytest.mark.whole_pools

MANY = je.sample(40_000, {"x": (0.01, 2)})


@pytest.fixture
def card(monkeypatch):
    """The CPU takes 5 ms for a member. The card's `seconds` are for a round."""
    card = types.SimpleNamespace(now=0.0, seconds=0.001, rounds=0, spoil=lambda lanes: lanes)
    clock = types.SimpleNamespace(perf_counter=lambda: card.now)
    advance, call = FusedEngine.advance, FusedXlaEngine._call

    def on_the_cpu(self, task, model, varied, runs, *rest):
        card.now += 0.005 * len(runs.z)
        return advance(self, task, model, varied, runs, *rest)

    def on_the_card(self, program, static, read, own):
        result = call(self, program, static, read, own)
        if program is not programs.one_round:
            return result
        card.now, card.rounds = card.now + card.seconds, card.rounds + 1
        return card.spoil(result[0]), result[1]

    monkeypatch.setattr(devices, "accelerators", lambda: tuple(jax.devices("cpu")))
    monkeypatch.setattr(FusedEngine, "advance", on_the_cpu)
    monkeypatch.setattr("jaxeco._engines.llvm.engine._CHUNK", 2048)
    monkeypatch.setattr(FusedXlaEngine, "_call", on_the_card)
    for module in (choice, pools):
        monkeypatch.setattr(module, "time", clock)
    return card


def outcome(members=MANY):
    """Whether the card ran the job, and why. The answers must be right either way."""
    run = je.simulate(logistic, members, [1.0, 3.0])
    exact = run["x_0"] / (run["x_0"] + (1 - run["x_0"]) * np.exp(-run["t"]))
    np.testing.assert_allclose(run["x"], exact, rtol=1e-7)
    return "engine_target" in run.attrs, run.attrs["device_reason"]


def out_of_memory(lanes):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")


def test_a_quick_card_takes_over(card):
    has_moved, reason = outcome()
    assert has_moved
    assert "agreed with the CPU" in reason
    assert card.now < 0.3 * 0.005 * MANY.size


@pytest.mark.parametrize("size", [1, 5000])
def test_a_small_job_never_touches_the_card(card, size):
    has_moved, reason = outcome(je.sample(size, {"x": (0.01, 2)}))
    assert (has_moved, card.rounds) == (False, 0)
    assert "too small" in reason


def test_a_slow_card_is_given_up_early(card):
    card.seconds = 15.0
    has_moved, reason = outcome()
    assert not has_moved
    assert "slower" in reason
    assert card.rounds <= 10


def test_a_card_that_is_a_little_wrong_is_not_used(card):
    card.spoil = lambda lanes: lanes._replace(carried=lanes.carried.at[2].multiply(1.001))
    has_moved, reason = outcome()
    assert not has_moved
    assert "disagreed" in reason


def test_a_card_with_no_memory_is_not_used(card, monkeypatch):
    monkeypatch.setattr(devices, "CPU_LANES", 2)
    card.spoil = out_of_memory
    assert outcome() == (False, "the card was tried, but it ran out of memory")


def test_the_cpu_finishes_what_the_card_cannot(card, monkeypatch):
    trial = choice.ChoosingEngine._trial

    def then_failing(self, *arguments):
        verdict = trial(self, *arguments)
        monkeypatch.setattr(devices, "CPU_LANES", 2)
        card.spoil = out_of_memory
        return verdict

    monkeypatch.setattr(choice.ChoosingEngine, "_trial", then_failing)
    assert outcome()[1] == "the card began the job, and then it ran out of memory"


@pytest.mark.system
def test_basins_moves_too(card):
    result = je.basins(logistic, MANY)
    assert (result["label"] == 0).all()
    assert "agreed with the CPU" in result.attrs["device_reason"]


def test_the_doctor_times_the_card(monkeypatch, capsys):
    cpu = tuple(jax.devices("cpu"))
    monkeypatch.setattr(devices, "accelerators", lambda: cpu)
    monkeypatch.setattr(devices, "find_devices", lambda device: cpu)
    monkeypatch.setattr(diagnosis, "_TIMED_SIZES", (64, 256))
    main(["doctor", "--device", "gpu", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert [check["passed"] for check in found["checks"]] == [True] * 3
    assert [row["members"] for row in found["timings"]] == [64, 256]
    main(["doctor", "--device", "gpu"])
    assert "times as fast" in capsys.readouterr().out


@pytest.mark.system
def test_the_cpu_finishes_a_crowd_that_the_card_fails_to_make(card, monkeypatch):
    call, asked = FusedXlaEngine._call, []

    def failing(self, program, *rest):
        if program is programs.made:
            asked.append(program)
            if len(asked) > 1:
                raise jax.errors.JaxRuntimeError("INTERNAL: the device is lost")
        return call(self, program, *rest)

    monkeypatch.setattr(FusedXlaEngine, "_call", failing)
    monkeypatch.setattr(devices, "CPU_CHUNK", 8192)
    x = np.linspace(-2, 2, 50_000)
    result = je.basins(je.model(lambda t, y, p: y - y**3, states={"x": (-2, 2)}), {"x": x})
    np.testing.assert_array_equal(result["label"], x > 0)
    assert "began the job, and then it failed" in result.attrs["device_reason"]
