"""JAX's float64, turned on without waiting for JAX to be imported.

The flag is the whole process's, because JAX's context manager is thread-local and fails under a
caller's jit. Its environment variable would also reach the programs that the user starts.
"""

import importlib.util
import os
import sys
from typing import Any


def turn_on_with_jax() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        _turn_on(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterImport())


def _turn_on(jax: Any) -> None:
    jax.config.update("jax_enable_x64", True)


class _AfterImport:
    def __init__(self) -> None:
        self._is_looking = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax" or self._is_looking:
            return None
        self._is_looking = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._is_looking = False
        if spec is not None:
            spec.loader = _Loader(spec.loader)
        return spec


class _Loader:
    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._usual
        self._usual.exec_module(module)
        _turn_on(module)
