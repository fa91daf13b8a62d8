import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from noise_cases import DEMOGRAPHIC, linear, sir
from scipy import stats

import jaxeco as je
from jaxeco._trajectories.noise import statistics, summaries


@pytest.mark.parametrize("replicates", [300, 5000])
def test_a_summary_is_that_of_the_runs(replicates, monkeypatch):
    monkeypatch.setattr(summaries, "_RUNS", (1024, 1024))
    request = {"replicates": replicates, "stop_below": {"I": 0}, **DEMOGRAPHIC}
    runs = je.simulate(sir, {"beta": [1.5, 2]}, [1.0, 3.0], **request)
    with pytest.warns(UserWarning, match=f"^{int(runs['t_stop'].count()):,} runs stopped"):
        summary = je.simulate(sir, {"beta": [1.5, 2]}, [1.0, 3.0], summary=[0.1, 0.5], **request)
    expected = {
        "mean": runs.mean("replicate"),
        "sd": runs.std("replicate", ddof=1),
        "max": runs.max("replicate"),
        "10%": runs[["R", "t_stop"]].quantile(0.1, "replicate", method="inverted_cdf"),
    }
    for name, own in expected.items():
        np.testing.assert_allclose(summary["R"].sel(statistic=name), own["R"], 1e-12)
        np.testing.assert_allclose(summary["t_stop"].sel(statistic=name), own["t_stop"], 0.02)
    zeros = (runs["R"] == 0).sum("replicate") / runs["R"].count("replicate")
    np.testing.assert_allclose(summary["R"].sel(statistic="zero"), zeros)
    np.testing.assert_allclose(
        summary["stopped"], (runs["t_stop"] <= runs["t"]).mean("replicate").transpose("beta", "t")
    )
    monkeypatch.setenv("JAXECO_THREADS", "1")
    with pytest.warns(UserWarning, match="runs stopped"):
        again = je.simulate(sir, {"beta": [1.5, 2]}, [1.0, 3.0], summary=[0.1, 0.5], **request)
    xr.testing.assert_identical(summary, again)


@pytest.mark.system
def test_the_memory_of_a_summary_does_not_grow_with_its_runs(monkeypatch):
    monkeypatch.setattr(summaries, "_RUNS", (4096, 4096))
    peaks, arrivals = [], linear.with_params(b=0, d=0, a=3).with_start(n=0)
    for replicates in (10, 10**5, 10**6):
        tracemalloc.start()
        summary = je.simulate(arrivals, {}, 1.0, replicates=replicates, summary=True, **DEMOGRAPHIC)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
    found = summary["n"].sel(statistic=["2.5%", "25%", "50%", "75%", "97.5%"])
    np.testing.assert_array_equal(found, stats.poisson.ppf([0.025, 0.25, 0.5, 0.75, 0.975], 3))


@settings(max_examples=30)
@given(st.integers(0, 999), st.floats(0, 0.9), st.floats(0.1, 3))
def test_blocks_give_the_statistics_of_the_whole(seed, missing, spread):
    random = np.random.default_rng(seed)
    values = np.where(
        random.random((2, 8000)) < missing, np.nan, random.lognormal(0, spread, (2, 8000))
    )
    edges, quantiles = statistics.edges_of(values[:, :2000]), [0.05, 0.5, 0.9]
    first, second = (
        statistics.Histogram.of(own, edges) for own in (values[:, :2000], values[:, 2000:])
    )
    table = first.joined(second).table(edges, quantiles)
    np.testing.assert_allclose(
        table[:, :2].T, [np.nanmean(values, 1), np.nanstd(values, 1, ddof=1)]
    )
    below = (values[:, None] <= table[:, 4:7, None]).sum(2) / np.isfinite(values).sum(1)[:, None]
    assert np.abs(below - quantiles).max() < 0.012
