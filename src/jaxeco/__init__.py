"""Ensembles, equilibria, basins and bifurcations of ODE models written in JAX.

The public names are listed in ``__init__.pyi`` and imported on first use, so that a command pays
only for the libraries that it needs.
"""

import lazy_loader

from jaxeco._core.float64 import turn_on_with_jax

turn_on_with_jax()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
