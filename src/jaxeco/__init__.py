"""Ensembles, equilibria, basins and bifurcations of ODE models written in JAX.

The public names are listed in ``__init__.pyi`` and imported on first use, so that a command pays
only for the libraries that it needs.
"""

import os

import jax
import lazy_loader

# A process-wide flag, because JAX's context manager is thread-local and fails under a caller's jit.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
