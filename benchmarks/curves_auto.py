"""How far the curves of cycles and loops lie from AUTO-07p's. It needs AUTO's library and gfortran.

AUTO is led by hand from an equilibrium to a Hopf point, a cycle and its bifurcation. A loop is a
cycle of a fixed, long period. Both programs are then asked for the first parameter at some values
of the second.
"""

import tempfile
from pathlib import Path

import bifurcation_auto as auto
import numpy as np

import jaxeco as je

FORTRAN = """
SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
  DOUBLE PRECISION :: U(NDIM), PAR(*), F(NDIM), DFDU(NDIM, NDIM), DFDP(NDIM, *), A, B, C
  INTEGER :: NDIM, ICP(*), IJAC
  {}
END SUBROUTINE
"""
FINE = {"JAC": 0, "NTST": 200, "EPSL": 1e-9, "EPSU": 1e-9, "EPSS": 1e-7, "NMX": 9000, "ITMX": 20}


@je.model(states={"x": (0, 1), "y": (0, 1), "z": (0, 12)}, params={"b1": 3.0, "d2": 0.01})
def chain(t, state, p):
    x, y, z = state
    f, g = 5 * x * y / (1 + p.b1 * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - f, f - g - 0.4 * y, g - p.d2 * z


@je.model(states={"x": (0, 1), "y": (0, 1), "s": (0, 1)}, params={"q2": 1.0, "k": 0.4})
def catalytic(t, state, p):
    x, y, s = state
    z = 1 - x - y - s
    return 5 * z**2 - 2 * x**2 - 10 * x * y, p.q2 * z - 0.1 * y - 10 * x * y, 0.0675 * (z - p.k * s)


@je.model(states={"x": (0, 1), "y": (0, 1)}, params={"m": 0.8, "l": 0.5})
def allee(t, state, p):
    x, y = state
    return x * (x - p.l) * (1 - x) - x * y, y * (x - p.m)


CHAIN = """A = 5*U(1)*U(2)/(1 + PAR(1)*U(1)); B = 0.1d0*U(2)*U(3)/(1 + 2*U(2))
  F = (/ U(1)*(1 - U(1)) - A, A - B - 0.4d0*U(2), B - PAR(2)*U(3) /)"""
CATALYTIC = """A = 1 - SUM(U); B = 10*U(1)*U(2)
  F = (/ 5*A*A - 2*U(1)**2 - B, PAR(1)*A - 0.1d0*U(2) - B, 0.0675d0*(A - PAR(2)*U(3)) /)"""
# With the logarithm of y, which comes too near to 0 otherwise.
ALLEE = "F = (/ U(1)*((U(1) - PAR(2))*(1 - U(1)) - EXP(U(2))), U(1) - PAR(1) /)"
# The model, its Fortran, the plane, the kind of curve; AUTO's start and its way; the values compared.
CASES = [
    (chain, CHAIN, [(2, 2.6), (0.008, 0.012)], "period_doubling", (2, 0.01), 1, [0.009, 0.011]),
    (catalytic, CATALYTIC, [(0.6, 1), (0.2, 0.32)], "cycle_fold", (0.6, 0.27), 1, [0.25, 0.29]),
    (catalytic, CATALYTIC, [(1.1, 1.5), (0.5, 1)], "homoclinic", (2, 0.8), -1, [0.7, 0.9]),
    (allee, ALLEE, [(0.5, 0.9), (0.2, 0.7)], "heteroclinic", (0.8, 0.5), -1, [0.3, 0.6]),
]
LONG = {"homoclinic": 4000, "heteroclinic": 400}


def by_auto(folder, model, kind, start, way, values):
    rest = je.equilibria(model.with_params(dict(zip(model.params, start, strict=True))))
    y = np.array([rest[name].values[-1] for name in model.states])
    y[1] = np.log(y[1]) if model is allee else y[1]
    common = FINE | {"NDIM": len(y), "UZSTOP": {1: [0, 3]}}
    first = {"U": dict(enumerate(y.tolist(), 1)), "PAR": dict(enumerate(start, 1))}
    steady = {"DS": way * 1e-3, "DSMAX": 5e-3, "STOP": ["HB1"]}
    points, saved = auto.run(folder, auto.STEADY | common | first | steady)
    end = {"UZSTOP": {11: LONG[kind]}, "ISP": 0, "ILP": 0} if kind in LONG else {}
    end = end or {"STOP": ["PD1" if kind == "period_doubling" else "LP1"]}
    points, saved = auto.run(folder, auto.CYCLES | common | {"IRS": points[-1][1]} | end, saved)
    curve = auto.CYCLES | common | {"ICP": [1, 2], "ISP": 0, "ILP": 0, "IRS": points[-1][1]}
    if kind not in LONG:
        curve |= {"ICP": [1, 2, 11], "ISW": 2}
        points, saved = auto.run(folder, curve | {"NMX": 5}, saved)
        curve["IRS"] = points[-1][1]
    found = {}
    for step in (1e-3, -1e-3):
        points, _ = auto.run(folder, curve | {"DS": step, "UZSTOP": {2: values}}, saved)
        # Its column of the second parameter says which value was reached.
        last = (folder / "fort.7").read_text().splitlines()[-1].split()
        found[min(values, key=lambda v: min(abs(v - float(k)) for k in last[5:]))] = points[-1][2]
    return [found[value] for value in values]


def by_jaxeco(model, kind, ranges, value):
    """The end of the curve, in a plane that ends at this value."""
    first, second = model.params
    low, high = ranges[1]
    own = (low, value) if value > (low + high) / 2 else (value, high)
    curves = je.branches(model, {first: ranges[0], second: own}, doublings=0)
    is_kind = curves["branch_kind"].values[curves["point_branch"]] == kind
    return curves[first].values[is_kind & (curves[second].values == value)]


if __name__ == "__main__":
    for model, rates, ranges, kind, start, way, values in CASES:
        with tempfile.TemporaryDirectory() as name:
            auto.build(Path(name), FORTRAN.format(rates))
            theirs = by_auto(Path(name), model, kind, start, way, values)
        for value, peer in zip(values, theirs, strict=True):
            gap = np.abs(by_jaxeco(model, kind, ranges, value) - peer).min(initial=np.inf)
            print(
                f"{model.name} {kind} at {value}: AUTO has {peer:.9f}, and jaxeco is {gap:.1e} away"
            )
