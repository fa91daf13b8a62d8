"""All equilibria of `hsieh`, with their stability, over a plane: jaxeco against SciPy's fsolve.

    python benchmarks/equilibria.py [--side 256] [--checked 100]

Each fsolve loop runs on a random sample of the plane, with the fewest starts (doubling from one) at
which it finds the same equilibria, to 1e-8, and the same stability as jaxeco does. Both solve for
per-capita rates, which needs far fewer starts. The general loop knows only the rates, as jaxeco
does. The tuned loop is given algebra for this model: the four faces that can hold an equilibrium,
that none holds two, and a good first guess.
"""

import argparse
import itertools
import warnings

import numpy as np
import peers
from scipy.optimize import fsolve

import jaxeco as je

MODEL = je.models.hsieh("case8")
LOW, HIGH = np.array(list(MODEL.ranges.values())).T
PARAMETERS = {name: float(value) for name, value in MODEL.params.items()}


def rates_with(r, K, lambda1, lambda2, alpha1, alpha2, a1, a2, mu, beta, gamma1, gamma2):
    """The rates in plain floats, which is the fastest that Python runs them."""

    def rates(S, I, P1, P2):
        healthy, sick = S / (1 + a1 * S), I / (1 + a2 * I)
        return (
            r * S * (1 - (S + I) / K) - lambda1 * I * S - alpha1 * healthy * (P1 + P2),
            lambda1 * I * S - alpha2 * sick * (P1 + P2) - mu * I,
            beta * healthy * P1 - gamma1 * P1 - lambda2 * sick * P1,
            lambda2 * sick * P1 - gamma2 * P2,
        )

    return rates


def is_stable(rates, x):
    """By a Jacobian from complex steps, which is exact."""
    columns = [rates(*(v + 1e-30j * (i == j) for i, v in enumerate(x))) for j in range(4)]
    return bool(np.linalg.eigvals(np.array(columns).imag / 1e-30).real.max() < 0)


def fsolve_loop(params, starts, tuned):
    rates, found = rates_with(**params), [[0.0] * 4]
    every_face = [face for size in range(1, 5) for face in itertools.combinations(range(4), size)]
    for face in [(0,), (0, 1), (0, 2), (0, 1, 2, 3)] if tuned else every_face:

        def whole(values, face=face):
            x = [0.0] * 4
            for i, value in zip(face, values.tolist(), strict=True):
                x[i] = value
            return x

        def residual(values, face=face):
            x = whole(values)
            f = rates(*x)
            return [f[i] / x[i] if x[i] and not (tuned and i == 3) else f[i] for i in face]

        for start in starts:
            try:
                root, _, status, _ = fsolve(residual, start[list(face)], xtol=1e-11, full_output=1)
            except ZeroDivisionError:
                continue
            x = whole(root)
            if status != 1 or root.min() < 1e-7 or max(map(abs, rates(*x))) > 1e-7:
                continue
            if not any(sum(abs(a - b) for a, b in zip(x, y, strict=True)) < 1e-5 for y in found):
                found.append(x)
            if tuned:
                break  # No face of this model holds two.
    return [(x, is_stable(rates, x)) for x in found]


def agrees(found, member):
    count = int(member["n_equilibria"])
    points = member[list(MODEL.states)].to_dataarray().values.T[:count]
    stable = member["stable"].values[:count]
    return len(found) == count and all(
        (np.isclose(points, x, rtol=1e-8, atol=0).all(axis=1) & (stable == verdict)).any()
        for x, verdict in found
    )


def peer_loop(members, tuned):
    starts = np.random.default_rng(0).uniform(LOW, HIGH, (256, 4))
    if tuned:
        starts[0] = 430, 17, 5, 2
    cases = [PARAMETERS | {k: float(member[k]) for k in ("K", "mu")} for member in members]
    for count in (2**power for power in range(9)):
        found = (fsolve_loop(params, starts[:count], tuned) for params in cases)
        if all(map(agrees, found, members)):
            return lambda: [fsolve_loop(params, starts[:count], tuned) for params in cases]
    raise SystemExit("fsolve and jaxeco do not find the same equilibria.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--checked", type=int, default=100, help="points given to fsolve")
    options = parser.parse_args()
    side = options.side
    plane = je.grid({"K": np.linspace(100, 1000, side), "mu": np.linspace(0.1, 1.5, side)})

    first, result = peers.timed(lambda: je.equilibria(MODEL, plane))
    assert result["ok"].all()
    cells = np.random.default_rng(1).integers(side, size=(options.checked, 2))
    members = [result.isel(K=i, mu=j) for i, j in cells]
    warnings.simplefilter("ignore", RuntimeWarning)
    loops = [peer_loop(members, tuned) for tuned in (False, True)]
    seconds = peers.in_turns([lambda: je.equilibria(MODEL, plane), *loops], 3)
    seconds[:, 1:] *= side**2 / options.checked
    print(f"{peers.hardware()}\nThe first call took {first:.1f} s.")
    peers.show("Beside fsolve", seconds[:, :2])
    peers.show("Beside fsolve with this model's algebra", seconds[:, ::2])


if __name__ == "__main__":
    main()
