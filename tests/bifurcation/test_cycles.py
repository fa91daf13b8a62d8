import numpy as np
import pytest
import reference
from bifurcation_cases import cycles, food_chain, kinds, radial, rosenzweig, specials
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco._bifurcation.cycles import floquet

DOUBLINGS = reference.paper("braza")["period_doublings_in_beta"]
BETA = {"beta": (0.25, 3.2)}


def signed(rates, states, **params):
    states = dict.fromkeys(states, (-3, 3))
    return je.model(lambda t, y, p: rates(*y, p), states=states, params=params)


def first_doublings(diagram, name):
    starts = diagram["branch_start"].values[diagram["special_branch"].values]
    on_first = starts == "meets a Hopf point"
    return specials(diagram.isel(special=on_first), "period_doubling", name)


def test_radius_stability_and_fold_of_a_known_family():
    diagram = je.branches(radial(lambda r2, p: p.mu + r2 - r2**2), {"mu": (-1, 1)})
    assert kinds(diagram) == ["cycle_fold", "hopf"]
    assert specials(diagram, "cycle_fold", "mu") == pytest.approx([-0.25], abs=1e-9)
    (cycle,) = cycles(diagram)
    r2 = cycle["x_max"].values ** 2
    np.testing.assert_allclose(cycle["mu"], r2**2 - r2, atol=2e-5)
    np.testing.assert_allclose(cycle["leading_exponent"], 2 * r2 * (1 - 2 * r2), atol=1e-4)
    np.testing.assert_allclose(cycle["period"], 2 * np.pi)


@pytest.mark.parametrize(("K", "period"), [(4, 18.436294), (30, 109.058761)])
def test_the_period_of_a_cycle_that_comes_close_to_extinction(K, period):
    (cycle,) = cycles(je.branches(rosenzweig, {"K": (2, K)}))
    assert cycle["period"].values[-1] == pytest.approx(period, abs=1e-6)
    assert cycle["stable"].values[1:].all()
    assert (1e-20 < cycle["prey_min"].values[-1] < 1e-18) == (K == 30)


@pytest.mark.parametrize("figure", DOUBLINGS)
def test_brazas_period_doublings(figure):
    diagram = je.branches(je.models.braza(figure), BETA, doublings=int(figure == "fig5"))
    assert first_doublings(diagram, "beta") == pytest.approx(DOUBLINGS[figure], abs=1e-6)
    assert diagram["complete"]
    if figure == "fig5":
        assert set(kinds(diagram)) == {"transcritical", "hopf", "period_doubling"}
        doubled = [cycle for cycle in cycles(diagram) if cycle["branch_doublings"]]
        ends = [end for cycle in doubled for end in cycle["beta"].values[[0, -1]]]
        assert ends == pytest.approx(DOUBLINGS[figure], abs=1e-6)
        assert all(cycle["stable"].values[1:-1].all() for cycle in doubled)


def test_the_cascade_of_hastings_and_powell():
    diagram = je.branches(food_chain, {"b": (1.5, 2.42)})
    assert specials(diagram, "hopf", "b", "l1") == pytest.approx([2.11378652, -0.70422], abs=5e-6)
    expected = [2.29088, 2.37800, 2.39080]
    assert specials(diagram, "period_doubling", "b") == pytest.approx(expected, abs=1e-5)
    found = [(own["branch_absent"], own["branch_doublings"]) for own in cycles(diagram)]
    assert found == [("", 0), ("", 1), ("", 2), ("z", 0)]


def test_a_torus_point():
    # Langford's system: the cycle has z = 0.6, and the trace of its (r, z) plane is a - 1.2.
    def rates(x, y, z, p):
        return (z - 0.6) * x - 3.5 * y, 3.5 * x + (z - 0.6) * y, p.a * z - z**2 - x**2 - y**2

    diagram = je.branches(signed(rates, "xyz", a=1), {"a": (0.3, 1.5)})
    assert kinds(diagram) == ["hopf", "torus"]
    assert specials(diagram, "torus", "a") == pytest.approx([1.2], abs=1e-7)


def test_lorenz_cycles_end_at_the_homoclinic_orbit():
    def rates(t, state, p):
        x, y, z = state
        return 10 * (y - x), x * (p.rho - z) - y, x * y - 8 * z / 3

    states = {"x": (-20, 20), "y": (-20, 20), "z": (0, 50)}
    diagram = je.branches(je.model(rates, states=states, params={"rho": 1}), {"rho": (0, 30)})
    assert kinds(diagram) == ["homoclinic", "hopf", "hopf", "pitchfork"]
    assert specials(diagram, "homoclinic", "rho") == pytest.approx([13.926], abs=1e-3)
    assert specials(diagram, "hopf", "rho") == pytest.approx([470 / 19] * 2)
    assert len(cycles(diagram)) == 2
    for cycle in cycles(diagram):
        assert cycle["rho"].values[-1] == pytest.approx(13.926, abs=1e-3)  # Sparrow (1982)
        assert cycle["branch_end"] == "the period grows without bound"
        assert not cycle["stable"].any()


def test_a_canard_explosion_is_followed_and_has_no_false_bifurcation():
    model = signed(lambda x, y, p: ((y - x**3 / 3 + x) / 0.01, p.a - x), "xy", a=1.2)
    diagram = je.branches(model, {"a": (0.9, 1.1)})
    assert kinds(diagram) == ["hopf"]
    (cycle,) = cycles(diagram)
    halfway = cycle["a"].values[np.abs(cycle["x_min"].values + 1).argmin()]
    # The asymptotic series of Zvonkin and Shubin (1984).
    assert halfway == pytest.approx(1 - 0.01 / 8 - 3e-4 / 32 - 173e-6 / 1024, abs=2e-8)
    assert cycle["a"].values[-1] == 0.9


@pytest.mark.system
def test_a_competitor_invades_a_cycle_and_coexists_on_it():
    def rates(t, y, p):
        r, a, b = y
        return (
            r * (1 - r / p.K - a / (1 + r) - 0.3 * b),
            a * (r / (1 + r) - 0.5),
            b * (0.3 * r - 0.45),
        )

    model = je.model(rates, states=["r", "a", "b"], params={"K": 2})
    diagram = je.branches(model, {"K": (2, 5)})
    # A linear consumer breaks even where the resource's mean is 0.45 / 0.3.
    assert specials(diagram, "cycle_transcritical", "r") == pytest.approx([1.5], abs=1e-6)
    _, both = cycles(diagram)
    np.testing.assert_allclose(both["r"], 1.5, atol=1e-5)

    def in_logs(t, u):
        return np.array(rates(t, np.exp(u), model.with_params(K=5).params)) / np.exp(u)

    run = solve_ivp(
        in_logs, (0, 1200), [0, 0, 0], "LSODA", np.arange(1150, 1200, 0.01), rtol=1e-9, atol=1e-9
    )
    last = both.isel(point=-1)
    assert last["stable"]
    assert [last["b_min"], last["b_max"]] == pytest.approx(
        np.exp([run.y[2].min(), run.y[2].max()]), rel=1e-4
    )


def test_cycles_of_a_linear_centre_stay_at_one_parameter_value():
    (cycle,) = cycles(je.branches(radial(lambda r2, p: p.mu), {"mu": (-1, 1)}))
    assert cycle["branch_end"] == "the parameter stays constant"
    assert not cycle["stable"].any()


def test_small_multipliers_survive_beside_a_huge_one():
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(41, 3, 3)))[0]
    steps = np.tile(np.array([1e40, 0.9, 1e-3]) ** (1 / 41), (41, 1))
    steps[0, 1] *= -1
    transfers = np.roll(frames, -1, axis=0) * steps[:, None] @ frames.swapaxes(1, 2)
    assert floquet.multipliers(transfers) == pytest.approx([1e40, -0.9, 1e-3], rel=1e-9)


@pytest.mark.system
@pytest.mark.parametrize("figure", reference.paper("braza")["presets"])
def test_each_of_brazas_diagrams_is_complete_and_drawn(figure, tmp_path):
    diagram = je.branches(je.models.braza(figure), BETA)
    (case,) = (case for case in reference.paper("braza")["hopf"] if case["preset"] == figure)
    assert specials(diagram, "hopf", "beta") == pytest.approx([p["beta"] for p in case["points"]])
    if figure not in ("fig9a", "fig9b"):
        expected = DOUBLINGS.get(figure, [])
        assert first_doublings(diagram, "beta") == pytest.approx(expected, abs=1e-6)
    assert diagram["complete"]
    je.plot(diagram).savefig(tmp_path / "diagram.png")
