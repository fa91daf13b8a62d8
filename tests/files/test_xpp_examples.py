"""Every example that Debian's xppaut package installs, against XPPAUT itself.

Run with `-m system -s` to see the counts.
"""

import math
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxeco as je
from jaxeco._cli.main import main

pytestmark = pytest.mark.system

EXAMPLES = Path("/usr/share/doc/xppaut/examples/ode")
RECORDS, TOLERANCE = 20, 1e-4
END = r"(?im)^\s*d(?:one)?\s*$"

# For each refusal, what must be in the file for it to be true.
FEATURES = {
    "lookup tables": r"^tab",
    "Volterra integrals": r"int[\[{]|^volt",
    "discrete maps": r"\(t\+1\)|meth=d",
    "algebraic equations": r"^0=",
    "delays": r"delay\(",
    "noise and random numbers": r"\b(ran|normal)\(",
    "wiener parameter must": r"^wiener",
    "network sums": r"^special",
    "Markov variables": r"^markov",
    "compiled libraries": r"^export",
    "pHtools": r"^mksol",
    "cannot read the array index": r"\[j$",
}


def xppaut(text, folder, horizon, method, steps):
    """XPPAUT's times, states and outputs, with only the numerics changed."""
    # A named set would be run in the place of the file's own values.
    text = re.sub(r"(?im)^(?:set\s[^}]*\}|only\s.*)", "", text)
    numerics = r"(?i)\b(meth\w*|total|dt|nout|njmp|trans\w*|bounds?|maxstor|a?tol\w*)=[^\s,]+"
    text = re.sub(r"(?m)^@.*", lambda line: re.sub(numerics, "", line[0]), text)
    step, every = horizon / steps, steps // RECORDS
    text += f"\n@ meth={method},total={horizon},dt={step},nout={every}"
    text += "\n@ bound=1e30,toler=1e-11,atoler=1e-13\ndone\n"
    (folder / "model.ode").write_text(text, "latin-1")
    (folder / "out.dat").unlink(missing_ok=True)
    command = ["xppaut", "model.ode", "-silent", "-outfile", "out.dat"]
    subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=120)
    return np.loadtxt(folder / "out.dat", ndmin=2)


def difference(model, expected, horizon, starts=None):
    """The largest difference of any state or output at any time, relative to its largest value."""
    times = np.linspace(0, horizon, RECORDS + 1)
    run = je.simulate(model, starts, times, rtol=1e-11)
    names = [*model.states, *model.outputs]
    ours, theirs = np.column_stack([run[name] for name in names]), expected[:, 1 : 1 + len(names)]
    assert theirs.shape == ours.shape
    gap = ours - theirs
    wrapped = [state in model.angles for state in names]
    gap[:, wrapped] = (gap[:, wrapped] + np.pi) % (2 * np.pi) - np.pi
    return (np.abs(gap) / np.maximum(np.abs(theirs).max(axis=0), 1e-6)).max()


def is_sensitive(model, starts, horizon):
    """Whether a change of 1e-9 in the start grows ten thousand times, as it does in chaos."""
    times, start = np.linspace(0, horizon, RECORDS + 1), model.start | (starts or {})
    nudged = {
        name: value * (1 + 1e-9 * math.cos(i)) for i, (name, value) in enumerate(start.items())
    }
    run = je.simulate(model, nudged, times, rtol=1e-11)
    table = np.column_stack([times, *(run[name] for name in (*model.states, *model.outputs))])
    return not difference(model, table, horizon, starts) < 1e-5


def compared(model, text, starts, folder):
    """The difference, and the share of the file's own `total` that it is over."""
    horizon = model._about.horizon
    while is_sensitive(model, starts, horizon) and horizon > 0.1:
        horizon /= 4
    text += "".join(f"\ninit {name}={value}" for name, value in (starts or {}).items())
    tries = [("83dp", RECORDS), ("stiff", RECORDS)] * (not model.events) + [("rungekutta", 200_000)]
    for method, steps in tries + [("rungekutta", 4_000_000)] * (len(model.states) <= 10):
        expected = xppaut(text, folder, horizon, method, steps)
        gap = difference(model, expected, horizon, starts) if len(expected) > RECORDS else np.inf
        # Across a step function, XPPAUT's fixed step is only of first order, and must shrink.
        if gap < TOLERANCE / 3:
            break
    return gap, horizon / model._about.horizon


def test_each_example_agrees_with_xppaut_or_is_refused_by_name(tmp_path):
    assert shutil.which("xppaut") and EXAMPLES.is_dir(), "Install Debian's xppaut package."
    differences, refused, shortened, with_events = {}, {}, {}, []
    for path in sorted(EXAMPLES.glob("*.ode")):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*runs start at time 0")
                model = je.load_model(path)
        except ValueError as error:
            (feature,) = (name for name in FEATURES if name in str(error).partition(":")[2])
            assert re.search(FEATURES[feature], path.read_text("latin-1"), re.I | re.M), path
            refused.setdefault(feature, []).append(path.stem)
            continue
        # Many examples start at rest, where any equations would agree. So also start beside that.
        random = np.random.default_rng(0)
        moved = {k: round(v + 0.05 * random.uniform(0.2, 1), 6) for k, v in model.start.items()}
        text = re.split(END, path.read_text("latin-1"))[0]
        # As parameters of 0, they leave XPPAUT the rates alone.
        text = re.sub(r"(?im)^wiener\b", "par", text)
        gaps, shares = zip(
            *(compared(model, text, s, tmp_path) for s in (None, moved)), strict=True
        )
        differences[path.stem] = float(np.max(gaps))
        shortened |= {path.stem: min(shares)} if min(shares) < 1 else {}
        with_events += [path.stem] * bool(model.events)
        # This compares the copy's numbers with the file's, and fails if they differ.
        with warnings.catch_warnings(action="ignore"):
            assert main(["convert", str(path), "-o", str(tmp_path / "copy.toml")]) == 0
        copy, y = je.load_model(tmp_path / "copy.toml"), np.array(list(moved.values()))
        np.testing.assert_allclose(copy(0.3, y), model(0.3, y), rtol=1e-12)
    print(f"\nWith events: {with_events}. Over less than their total: {shortened}.")
    print(f"\n{len(differences)} load; the largest differences from XPPAUT:")
    print(sorted(differences.items(), key=lambda item: -item[1])[:5])
    for feature, names in refused.items():
        print(f"{len(names)} refused, {feature}: {' '.join(names)}")
    assert not {name: gap for name, gap in differences.items() if not gap < TOLERANCE}
    assert len(differences) >= 55 and len(with_events) >= 5 and len(shortened) <= 15
