"""A value of the wrong kind, for any argument of any analysis, is taken or raises InputError."""

import inspect
import warnings

import pytest
from examples import logistic

import jaxeco as je

CALLS = {
    "simulate": {"t": 1},
    "solve": {"y0": [0.5], "ts": 1, "throw": False},
    "equilibria": {},
    "invasion_rate": {"invaders": "x"},
    "reproduction_number": {"infected": "x"},
    "basins": {"starts": 4},
    "tipping": {"starts": 4},
    "scan": {"params": {"r": [1]}, "starts": 2},
    "lyapunov": {"max_steps": 100},
    "hopf": {"params": {"r": (1, 2)}},
    "hopf_point": {"params": {"r": (1, 2)}},
    "nearest_hopf": {"params": {"r": (0.5, 2)}},
    "branches": {"params": {"r": (1, 2)}},
    "fit": {"data": {"t": [1, 2, 3], "x": [0.7, 0.9, 0.9]}, "params": {"r": (0.5, 2)}, "draws": 0},
}
WRONG = [object(), "nonsense", -1.5, [[1, 2]], {"nonsense": None}, {"x": "a"}]


@pytest.mark.system
@pytest.mark.parametrize("name", CALLS)
def test_any_argument(name):
    function, faults = getattr(je, name), []
    usual = {"model": logistic.with_start(x=0.5), **CALLS[name]}
    for argument, own in inspect.signature(function).parameters.items():
        for value in WRONG if own.kind != own.VAR_KEYWORD else ():
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    function(**usual | {argument: value})
            except je.InputError:
                pass
            except Exception as error:
                faults.append(f"{argument}={value!r}: {error!r:.120}")
    assert not faults, "\n".join(faults)
