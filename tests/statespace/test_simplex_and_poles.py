"""Where a solver's own error would take a run to what no solution reaches."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je

GAME = np.array([[-6.0, -1], [-5, -3]])


def replicator(y):
    return y * (GAME @ y - y @ GAME @ y)


game = je.model(lambda t, y, p: replicator(y), states=["a", "b"], start={"a": 0.3, "b": 0.7})


def test_frequencies_stay_on_a_simplex_that_repels(engine):
    assert je.simulate(game, {}, 100.0, engine=engine)["a"] == pytest.approx(2 / 3, rel=1e-6)


def test_and_so_in_the_other_analyses_of_runs():
    shares = np.linspace(0.1, 0.9, 9)
    assert je.basins(game, je.table({"a": shares, "b": 1 - shares}))["a"].item() == pytest.approx(
        2 / 3
    )
    # On the simplex, a' = a (1 - a) (2 - 3 a).
    assert je.lyapunov(game, {}, 400.0)["lyapunov"] == pytest.approx(-2 / 3, rel=1e-2)


def test_two_populations_among_other_states():
    def rates(t, y, p):
        (a, b), (c, d) = replicator(y[jnp.array([0, 3])]), replicator(y[jnp.array([1, 4])])
        return a, c, y[0] - y[2], b, d

    start = {"a": 0.3, "c": 0.9, "x": 0.25, "b": 0.7, "d": 0.1}
    run = je.simulate(je.model(rates, states=list(start), start=start), {}, 100.0)
    assert (run["a"], run["c"], run["x"]) == pytest.approx([2 / 3] * 3, rel=1e-6)


def test_starts_off_the_simplex_follow_the_equations_and_a_mixture_is_warned_of():
    assert je.simulate(game, {"b": 0.6}, 100.0)["a"] < 0.01
    with pytest.warns(UserWarning, match=r"Some starts have a \+ b = 1"):
        je.simulate(game, {"b": [0.6, 0.7]}, 100.0)


@je.model(states={"x": (-4, 4)}, params={"K": 1e-9})
def saturating(t, y, p):
    return 1 - 0.1 * y - 0.5 * y / (p.K + y)


def test_no_run_crosses_a_narrow_pole(engine):
    starts = {"x": [-3.0, -1.0, 0.5]}
    found = je.basins(saturating, starts, engine=engine)
    assert found["label"].values.tolist() == [-1, -1, 0]
    assert (found["reason"][:2] == je.Reason.STEP_TOO_SMALL).all()
    runs = je.simulate(saturating, starts, [0.1, 20.0], rtol=1e-5, engine=engine)
    assert runs["ok"].values.tolist() == [False, False, True] and runs["x"][:2, 1].isnull().all()


def test_a_zero_that_the_numerator_shares_is_crossed():
    model = je.model(lambda t, y, p: y / (1 - jnp.exp(-y)), states={"v": (-5, 5)})
    run = je.simulate(model, {"v": -2.0}, 10.0)
    assert run["ok"] and run["v"] > 0
