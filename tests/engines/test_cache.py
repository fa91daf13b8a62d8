import os
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco._engines.fused import loops
from jaxeco._engines.llvm import cache, target
from jaxeco._symbolic import structure, surfaces, switches, triggers

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    return tmp_path


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def decayed(rate):
    """By a new function each time, so that only the disk can remember it."""
    model = je.model(lambda t, y, p: -rate * y, states={"x": None}, start={"x": 1})
    return je.simulate(model, {}, 1.0)["x"].item()


def test_a_kernel_is_compiled_once_and_another_constant_is_another_kernel(home, monkeypatch):
    assert decayed(0.5) == pytest.approx(np.exp(-0.5))
    assert decayed(0.75) == pytest.approx(np.exp(-0.75))
    assert len(files_in(home)) == 2
    monkeypatch.setattr("llvmlite.binding.TargetMachine.emit_object", None)
    assert decayed(0.5) == pytest.approx(np.exp(-0.5))


def test_another_processor_has_its_own_code(home):
    text, host = "define i64 @one() {\nret i64 1\n}", target.host()
    for own in (host, target.Target(host.triple, "generic", "")):
        own.compiled(text)
    assert len(files_in(home)) == 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_file_is_made_again(home, damage):
    cache.kept("source", lambda: b"code")
    (path,) = files_in(home)
    path.write_bytes(damage(path.read_bytes()))
    assert cache.kept("source", lambda: b"new") == b"new"
    assert cache.kept("source", lambda: b"newer") == b"new"


def test_a_place_that_cannot_be_written_is_harmless(home, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    cache.kept("old", lambda: b"kept")
    monkeypatch.setattr("tempfile.mkstemp", refuse)
    monkeypatch.setattr("pathlib.Path.touch", refuse)
    assert [cache.kept(key, lambda: b"made") for key in ("old", "new")] == [b"kept", b"made"]
    (home / "file").write_text("")
    monkeypatch.setenv("JAXECO_CACHE", str(home / "file"))
    assert cache.kept("old", lambda: b"made") == b"made"


def test_it_can_be_turned_off(home, monkeypatch):
    monkeypatch.chdir(home)
    monkeypatch.setenv("JAXECO_CACHE", "off")
    assert [cache.kept("source", lambda k=k: k) for k in (b"a", b"b")] == [b"a", b"b"]
    assert not list(home.iterdir())


@posix_only
def test_what_others_could_have_written_is_not_used(home):
    cache.kept("source", lambda: b"old")
    assert (home / "kernels").stat().st_mode & 0o777 == 0o700
    (home / "kernels").chmod(0o777)
    assert cache.kept("source", lambda: b"new") == b"new"


def test_many_writers_leave_it_whole_and_bounded(home, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 16 * 3000)

    def use(i):
        return cache.kept(str(i % 200), lambda: bytes([i % 200]) * 1000) == bytes([i % 200]) * 1000

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(use, range(800)))
    assert 0 < sum(path.stat().st_size for path in files_in(home)) <= 16 * 3000


@pytest.mark.system
def test_a_model_still_runs_after_any_one_cache_in_memory_has_forgotten_it():
    """As happens in a session with hundreds of models."""
    model = je.model(
        lambda t, y, p: jnp.where(y > 2, 0.0, p.r * y) * jnp.where(t < 5, 1, 0),
        states=["x"],
        params={"r": 1.0},
        events=je.Event(lambda t, y, p: t - 0.5, lambda t, y, p: y / 2),
    )
    modules = (structure, surfaces, switches, triggers)
    caches = {own for m in modules for own in vars(m).values() if hasattr(own, "cache_clear")}
    assert len(caches) >= 5
    for own in caches:
        own.cache_clear()
        loops.of_task.cache_clear()
        end = je.simulate(model, {"x": 1.0}, 0.6)["x"].item()
        assert end == pytest.approx(np.exp(0.6) / 2, rel=1e-6)
