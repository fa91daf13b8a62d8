"""10,000 parameter sets of published SBML models, beside libRoadRunner on the same cores.

    python benchmarks/published.py BIOMD0000000707.xml BIOMD0000000762.xml BIOMD0000001019.xml

The files are from BioModels. Each of up to eight parameters is drawn within 20% of its value, and each
run ends at time 100. libRoadRunner has a process on every core, loads the model before the clock
starts, and gets the quicker of CVODE's two methods at the loosest tolerance that is as accurate.
"""

import functools
import multiprocessing
import sys
from pathlib import Path

import numpy as np

MEMBERS, CHECKED, END, RTOL = 10_000, 64, 100.0, 1e-6


@functools.cache
def loaded(path):
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    return roadrunner.RoadRunner(path)


def roadrunner_ends(path, states, names, scales, tolerance, stiff, rows):
    runner = loaded(path)
    runner.integrator.relative_tolerance, runner.integrator.stiff = tolerance, stiff
    runner.integrator.absolute_tolerance = tolerance * min(scales) * 1e-3
    runner.integrator.maximum_num_steps = 10**6
    species = set(runner.model.getFloatingSpeciesIds())
    runner.timeCourseSelections = [f"[{name}]" if name in species else name for name in states]
    places = np.array([runner.model.getGlobalParameterIds().index(k) for k in names], np.int32)
    ends = np.empty((len(rows), len(states)))
    for i, row in enumerate(rows):
        runner.reset()
        runner.model.setGlobalParameterValues(places, row)
        try:
            ends[i] = runner.simulate(0, END, 2)[-1]
        except RuntimeError:
            ends[i] = np.inf  # CVODE gives up, as it may at a loose tolerance.
    return ends


def error(ends, exact):
    """The upper quartile, over the members, of the worst state's error against its usual size."""
    sizes = np.maximum(np.abs(exact).mean(axis=0), 1e-9 * np.abs(exact).max())
    return np.quantile(
        (np.abs(ends[: len(exact)] - exact) / sizes).max(axis=1), 0.75, method="higher"
    )


def compare(path, pool, cores):
    from peers import in_turns, spread, timed

    import jaxeco as je

    model = je.load_model(path)
    own = loaded(path).model.getGlobalParameterIds()
    names = [name for name in own if model.params.get(name)][:8]
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (MEMBERS, len(names)))
    rows = factors * [model.params[name] for name in names]
    table = je.table(dict(zip(names, rows.T, strict=True)))

    def ours():
        result = je.simulate(model, table, END, rtol=RTOL)
        return np.transpose([result[name].values for name in model.states])

    first, ends = timed(ours)
    scales = [value for value in np.abs(ends).mean(axis=0) if value > 1e-9 * np.abs(ends).max()]
    peer = functools.partial(roadrunner_ends, path, model.states, names, scales)
    exact = peer(1e-13, True, rows[:CHECKED])
    achieved, runs = error(ends, exact), [ours]
    for stiff in (True, False):
        for tolerance in 10 ** np.arange(-3, -12.1, -0.25):
            if error(peer(tolerance, stiff, rows[:CHECKED]), exact) <= achieved:
                break
        run = functools.partial(peer, tolerance, stiff)
        # Its time is linear in the members, so it runs a fifth of them and is scaled up.
        runs.append(functools.partial(pool.map, run, np.array_split(rows[::5], cores), 1))
    seconds = in_turns(runs, 3)
    print(
        f"{Path(path).stem}: {len(model.states)} states, {len(model.events)} events, error "
        f"{achieved:.0e}: {np.median(seconds[:, 0]):.3f} s ({first:.1f} s at first), "
        f"{spread(5 * seconds[:, 1:].min(axis=1) / seconds[:, 0])} times as fast as libRoadRunner"
    )


def main():
    if len(sys.argv) < 2:
        return __doc__
    from peers import CORES, hardware

    print(hardware())
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        for path in sys.argv[1:]:
            compare(path, pool, CORES)


if __name__ == "__main__":
    sys.exit(main())
