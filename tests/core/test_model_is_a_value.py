"""A model keeps the numbers that it read when it was made, and can be pickled."""

import concurrent.futures
import dataclasses
import functools
import multiprocessing
import pickle
import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeco as je

# In each, `rates` is x' = k - x, and `change` makes k 3 where it was 2.
CASES = {
    "a global": ("k = 2.0\ndef rates(t, y, p): return k - y", "k = 3.0"),
    "an array": ("k = np.array([2.0])\ndef rates(t, y, p): return k - y", "k[0] = 3"),
    "a helper": ("k = 2\ndef f(): return k\ndef rates(t, y, p): return f() - y", "k = 3"),
    "a jitted helper": (
        "k = 2\nf = jax.jit(lambda y: k - y)\nrates = lambda t, y, p: f(y)",
        "k = 3",
    ),
    "a mapped helper": (
        "k = 2\nf = jax.vmap(lambda y: k - y)\nrates = lambda t, y, p: f(y)",
        "k = 3",
    ),
    "nested tables": ("c = {'k': [2]}\ndef rates(t, y, p): return c['k'][0] - y", "c['k'][0] = 3"),
    "a default": ("k = [2]\ndef rates(t, y, p, k=k): return k[0] - y", "k[0] = 3"),
    "a partial": ("k = [2]\nrates = functools.partial(lambda k, t, y, p: k[0] - y, k)", "k[0] = 3"),
    "a closure": (
        "def make(k):\n def change():\n  nonlocal k\n  k = 3\n return (lambda t, y, p: k - y), change\n"
        "rates, change = make(2)",
        "change()",
    ),
    "a namespace": ("c = types.SimpleNamespace(k=2)\nrates = lambda t, y, p: c.k - y", "c.k = 3"),
    "a module": ("c = types.ModuleType('c')\nc.k = 2\nrates = lambda t, y, p: c.k - y", "c.k = 3"),
    "a class": ("class C: k = 2\nrates = lambda t, y, p: C.k - y", "C.k = 3"),
    "a dataclass": (
        "@dataclasses.dataclass\nclass C:\n k: float\n def __call__(self, t, y, p): return self.k - y\n"
        "rates = C(2)",
        "rates.k = 3",
    ),
    "a method": (
        "k = 2\nclass C:\n def f(self): return k\n def rates(self, t, y, p): return self.f() - y\n"
        "rates = C().rates",
        "k = 3",
    ),
    "a table": ("c = pd.Series({'k': 2.0})\nrates = lambda t, y, p: c['k'] - y", "c['k'] = 3"),
}


@pytest.fixture
def script(monkeypatch):
    """A user's module."""
    module = types.ModuleType("users_script")
    libraries = {"np": np, "pd": pd, "jax": jax, "types": types}
    vars(module).update(libraries, dataclasses=dataclasses, functools=functools)
    monkeypatch.setitem(sys.modules, module.__name__, module)
    return vars(module)


@pytest.mark.parametrize(("source", "change"), CASES.values(), ids=CASES)
def test_a_model_keeps_what_it_read_and_a_new_one_reads_anew(script, source, change):
    exec(source, script)
    old, same = (je.model(script["rates"], states=["x"]) for _ in range(2))
    exec(change, script)
    new = je.model(script["rates"], states=["x"])
    assert (old(0, [0.0]), new(0, [0.0])) == (2, 3)
    assert pickle.loads(pickle.dumps(old))(0, [0.0]) == 2
    # So it is not compiled again.
    assert same._equations == old._equations != new._equations


def test_all_analyses_see_the_same_numbers_in_every_function(script):
    exec(
        "k = 2.0\n"
        "parts = dict(start={'x': lambda p: k}, outputs={'o': lambda t, y, p: k})\n"
        "def rates(t, y, p): return k - y\n"
        "def effect(t, y, p): return y + k",
        script,
    )

    def made():
        pulse = je.Pulse(1.0, script["effect"])
        return je.model(script["rates"], states=["x"], pulses=pulse, **script["parts"])

    old = made()
    je.simulate(old, {}, 2.0)
    script["k"] = 3.0
    for model, k in ((old, 2), (made(), 3)):
        run = je.simulate(model, {}, 2.0, rtol=1e-9)
        assert (run["x"], run["o"]) == (pytest.approx(k + k / np.e), k)
        assert je.equilibria(model.without_events())["x"] == pytest.approx(k)


def test_a_model_may_close_over_a_traced_number():
    def rate(k):
        return je.model(lambda t, y, p: -k * y, states=["x"])(0.0, [2.0])[0]

    assert jax.jit(jax.grad(rate))(1.0) == -2


def test_a_file_and_those_beside_it_are_read_anew(tmp_path):
    (tmp_path / "m.py").write_text(
        "import jaxeco as je, settings_of_m\n"
        "m = je.model(lambda t, y, p: settings_of_m.k - y, states=['x'])"
    )
    models = []
    for k in (2, 3):
        (tmp_path / "settings_of_m.py").write_text(f"k = {k}")
        models.append(je.load_model(tmp_path / "m.py"))
    assert [pickle.loads(pickle.dumps(model))(0, [0.0]) for model in models] == [2, 3]


@je.model(states=["x"], params={"r": 1.0}, start={"x": lambda p: p.r})
def decay(t, y, p):
    return -p.r * y


@pytest.mark.system
def test_models_go_to_a_process_pool():
    models = [decay, decay.with_params(r=2.0).with_names(x="n"), je.models.hsieh("case8")]
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(je.simulate, models, [{}] * 3, [1.0] * 3))
    assert (runs[0]["x"], runs[1]["n"]) == pytest.approx((np.exp(-1), 2 * np.exp(-2)), rel=1e-5)
    assert runs[2]["ok"]


def test_a_model_that_is_sent_twice_is_compiled_once():
    first, second = (pickle.loads(pickle.dumps(decay.with_params(r=r))) for r in (1.0, 2.0))
    assert first._equations is second._equations and second.start == {"x": 2}
