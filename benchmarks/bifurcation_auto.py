"""Braza's figure 5 by AUTO-07p, for bifurcation.py. It needs AUTO's library and gfortran.

AUTO is given what it cannot find: a starting equilibrium for each branch that no other leads to,
and step sizes with which it finishes. It gets the analytic Jacobian too. Its executable is run
directly, so its Python interface adds nothing to the time.
"""

import os
import shutil
import subprocess
from pathlib import Path

EQUATIONS = """
SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
  IMPLICIT NONE
  INTEGER, INTENT(IN) :: NDIM, ICP(*), IJAC
  DOUBLE PRECISION, INTENT(IN) :: U(NDIM), PAR(*)
  DOUBLE PRECISION, INTENT(OUT) :: F(NDIM)
  DOUBLE PRECISION, INTENT(INOUT) :: DFDU(NDIM, NDIM), DFDP(NDIM, *)
  DOUBLE PRECISION, PARAMETER :: C = 0.2d0, R = 0.2d0, QI = 0.4d0, QS = 0.1d0, E = 0.002d0
  DOUBLE PRECISION :: S, I, Y, B, D, H, G
  S = U(1); I = U(2); Y = U(3); B = PAR(1)
  D = I + E*S + E; H = Y/D; G = Y/(I + E*S)
  F(1) = S*(1 - S - I) - B*S*I - E*QS*S*H
  F(2) = -C*I + B*S*I - QI*I*H
  F(3) = R*Y*(1 - G)
  IF (IJAC == 0) RETURN
  DFDU(1,:) = (/ 1 - 2*S - I - B*I - E*QS*H*(1 - E*S/D), -S - B*S + E*QS*S*H/D, -E*QS*S/D /)
  DFDU(2,:) = (/ B*I + QI*I*H*E/D, -C + B*S - QI*H*(1 - I/D), -QI*I/D /)
  DFDU(3,:) = (/ R*E*G*G, R*G*G, R*(1 - 2*G) /)
  IF (IJAC == 1) RETURN
  DFDP(:,1) = (/ -S*I, S*I, 0d0 /)
END SUBROUTINE
"""
UNUSED = "".join(
    f"SUBROUTINE {name}\nEND SUBROUTINE\n" for name in ("STPNT", "BCND", "ICND", "FOPT", "PVLS")
)

LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
COMMON = {"NDIM": 3, "JAC": 1, "NPR": 0, "NMX": 2000, "MXBF": 0, "IID": 0, "DSMIN": 1e-8}
COMMON |= {"EPSL": 1e-8, "EPSU": 1e-8, "EPSS": 1e-6, "ILP": 1, "DSMAX": 0.05}
STEADY = COMMON | {"IPS": 1, "ICP": [1], "ISP": 1, "DS": 0.002, "UZSTOP": {1: [0.249, 3.2]}}
CYCLES = COMMON | {"IPS": 2, "ICP": [1, 11], "ISP": 2, "NTST": 40, "NCOL": 4, "IAD": 3}
CYCLES |= {"THL": {11: 0}, "DS": 0.001}


def is_installed():
    return bool(shutil.which("gfortran")) and any(LIBRARY.glob("*.o"))


def run(folder, constants, restart=b""):
    """The labelled points as (type, label, beta), and the solutions to restart from."""
    (folder / "fort.2").write_text("".join(f"{k} = {v!r}\n" for k, v in constants.items()))
    (folder / "fort.3").write_bytes(restart)
    serial = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([folder / "model"], cwd=folder, env=serial, capture_output=True, check=True)
    kinds = {1: "BP", 6: "BP", 3: "HB", 7: "PD", 2: "LP", 5: "LP", 4: "UZ", 9: "EP", 8: "TR"}
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    labelled = [row for row in rows if row and row[0] != "0" and row[3] != "0"]
    points = [(kinds[abs(int(row[2])) % 10], int(row[3]), float(row[4])) for row in labelled]
    if int(labelled[-1][2]) < 0 and points[-1][0] == "EP":
        raise RuntimeError(f"AUTO stopped without converging: {points}")
    return points, (folder / "fort.8").read_bytes()


def of_type(points, kind):
    return [point for point in points if point[0] == kind]


def diagram(folder):
    """The four branches of equilibria, the two of cycles, and their two doubled branches."""
    for state in ((1, 0, 0), (0.8, 0.16, 0), (0.999900005, 0, 0.00199980001)):
        points, saved = run(folder, STEADY | {"U": dict(enumerate(state, 1)), "PAR": {1: 0.25}})
    switch = {"IRS": of_type(points, "BP")[0][1], "ISW": -1, "DS": -1e-4, "DSMAX": 0.02}
    points, saved = run(folder, STEADY | switch, saved)
    hopf, doublings = of_type(points, "HB"), []
    # A branch that joins another is stopped just short of it.
    for start, stop in ((hopf[0], hopf[1][2] - 2e-4), (hopf[2], 3.2)):
        points, cycles = run(folder, CYCLES | {"IRS": start[1], "UZSTOP": {1: stop}}, saved)
        first, second = of_type(points, "PD")
        doubled = {"IRS": first[1], "ISW": -1, "NTST": 80, "UZSTOP": {1: second[2] - 1e-4}}
        ends = run(folder, CYCLES | doubled, cycles)[0]
        if points[-1][0] != "UZ" or ends[-1][0] != "UZ":
            raise RuntimeError(f"AUTO did not reach the end of a branch: {points}, {ends}")
        doublings += [first[2], second[2]]
    return [point[2] for point in hopf], doublings


def build(folder, equations=EQUATIONS):
    (folder / "model.f90").write_text(equations + UNUSED)
    command = ["gfortran", "-O2", "-fopenmp", "model.f90", *LIBRARY.glob("*.o"), "-o", "model"]
    subprocess.run(command, cwd=folder, check=True)
