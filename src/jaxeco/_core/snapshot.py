"""A copy of a user's function that keeps the values which it reads from outside itself.

Compiled code is made later, and kept. So without this, a global that changes would reach some
analyses of a model and not others, and a new model would run the old one's kernel.
"""

import copy
import dis
import functools
import hashlib
import inspect
import pickle
import site
import sys
import sysconfig
import weakref
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxeco._core.equations import is_from_file

_NUMBERS = int, float, complex, str, bytes, np.generic, type(None)
_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
# Code that calls one of these may read any global.
_BY_TEXT = {"eval", "exec", "globals"}
# A user's function is sought within so many of a library's closures.
_WRAPPERS = 3
# Copies of the same code with the same values are one function, and so share compiled code.
_known: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()


def snapshot(function: Any) -> Any:
    """Anything else than a user's function is given back as it is."""
    if not callable(function) or is_from_file(function) or _package(function) == "jaxeco":
        return function
    # The function's own package counts as the user's, even if it is installed.
    inner = inspect.unwrap(getattr(function, "func", function))
    copier = _Copier(_package(inner) if _package(inner) not in ("jax", "equinox") else "")
    own = copier.copy(function)
    if copier.is_users(kind := type(function)) and isinstance(kind.__call__, FunctionType):
        own = MethodType(copier.copy(kind.__call__), own)
    return function if own is function else _known.setdefault(tuple(copier.key), own)


class _Same:
    """In a key, the very object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class _Copier:
    """Copies what is the user's and can change. `key` lists all that was met on the way."""

    def __init__(self, package: str) -> None:
        self.key: list[Any] = []
        self._package = package
        # The names that the code so far may look up, in its globals or as attributes.
        self._names: set[str] = set()
        self._copies: dict[Any, tuple[int, Any, Any]] = {}

    def is_users(self, value: Any) -> bool:
        """A function, a class or a module."""
        if isinstance(value, FunctionType):
            name, file = value.__globals__.get("__name__", ""), value.__code__.co_filename
        else:
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            module = value if isinstance(value, ModuleType) else sys.modules.get(name)
            file = getattr(module, "__file__", None) or ""
        package = str(name).partition(".")[0]
        if package == "jaxeco" or (package in sys.stdlib_module_names and not file.endswith(".py")):
            return False
        return package == self._package or not file.startswith(_LIBRARIES)

    def copy(self, value: Any) -> Any:
        if isinstance(value, _NUMBERS):
            self.key.append((type(value), value if isinstance(value, int) else repr(value)))
            return value
        if (place := self._place(value)) in self._copies:
            self.key.append(self._copies[place][0])
            return self._copies[place][2]
        self.key.append(type(value))
        return self._kept(value, self._copied(value))

    def _place(self, value: Any) -> Any:
        # Only the attributes that are named are copied from these, and later code may name more.
        is_partial = isinstance(value, ModuleType | type)
        return (id(value), len(self._names)) if is_partial else id(value)

    def _kept(self, value: Any, own: Any) -> Any:
        """Before its parts are copied, since they may lead back to it."""
        self._copies.setdefault(self._place(value), (len(self.key), value, own))
        return own

    def _copied(self, value: Any) -> Any:
        match value:
            case FunctionType():
                return self._function(value)
            case MethodType():
                return MethodType(self.copy(value.__func__), self.copy(value.__self__))
            case functools.partial():
                parts = self.copy((value.func, value.args, value.keywords))
                return functools.partial(parts[0], *parts[1], **parts[2])
            case np.ndarray() if value.dtype != object:
                self.key.append((value.shape, value.dtype, _digest(value.tobytes())))
                return value.copy()
            case tuple():
                self.key.append(len(value))
                items = list(map(self.copy, value))
                return getattr(value, "_make", tuple)(items)
            # An empty one holds no numbers, and is there to be filled, as a log or a cache is.
            case list() | dict() if value:
                own = self._kept(value, copy.copy(value))
                self.key.append(
                    places := tuple(value if isinstance(value, dict) else range(len(value)))
                )
                for place in places:
                    own[place] = self.copy(value[place])
                return own
            case ModuleType() if self.is_users(value):
                own = self._kept(value, ModuleType(value.__name__))
                named = self._attributes(value, vars(value))
                vars(own).update({k: v for k, v in vars(value).items() if k[:2] != "__"} | named)
                return own
            case type() if self.is_users(value):
                self.key.append(_Same(self._kept(value, value)))
                named = self._attributes(value, _of_class(value, self.is_users))
                # A class that is only a list of settings. Any other must stay its instances' class.
                if type(value) is type and not any(map(callable, vars(value).values())):
                    self._copies.pop(self._place(value), None)
                    return type(value.__name__, (value,), named)
                return value
        if isinstance(value, jax.stages.Wrapped) and self._leads_to_user(value):
            # JAX would keep what a jitted function read when it was first called.
            return self.copy(inspect.unwrap(value, stop=lambda own: own is not value))
        if _package(type(value)) in ("pandas", "xarray"):
            self.key.append(_digest(pickle.dumps(value)))
            return copy.deepcopy(value)
        if isinstance(value, SimpleNamespace) or (
            self.is_users(type(value)) and hasattr(value, "__dict__")
        ):
            return self._instance(value)
        self.key.append(_Same(value))
        return value

    def _leads_to_user(self, value: Any, depth: int = _WRAPPERS) -> bool:
        inner = inspect.unwrap(value) if callable(value) else None
        if not isinstance(inner, FunctionType) or not depth:
            return False
        within = map(_content, inner.__closure__ or ())
        return self.is_users(inner) or any(self._leads_to_user(own, depth - 1) for own in within)

    def _function(self, function: FunctionType) -> Any:
        cells, code = function.__closure__ or (), function.__code__
        if not self.is_users(function):
            self.key.append(_Same(function))
            # Such as what `jax.vmap` gives: only the user's function within it is copied.
            inner = [id(cell) for cell in cells if self._leads_to_user(_content(cell))]
            if not inner:
                return function
            new = tuple(
                CellType(self.copy(c.cell_contents)) if id(c) in inner else c for c in cells
            )
            return _remade(function, function.__globals__, new)
        codes = list(_nested(code))
        names = {name for own in codes for name in own.co_names}
        self._names |= names
        self.key += [code, function.__name__]
        steps = (step for own in codes for step in dis.get_instructions(own))
        written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        # A variable that the function assigns to, such as a count of its calls, stays the shared one.
        pairs = list(zip(code.co_freevars, cells, strict=True))
        new = tuple(cell if name in written else CellType() for name, cell in pairs)
        given = function.__globals__
        is_shared = not written.isdisjoint(names & given.keys())
        scope = {k: v for k, v in given.items() if k[:2] == "__" or names & _BY_TEXT}
        own = self._kept(function, _remade(function, given if is_shared else scope, new))
        for name in sorted(names & given.keys() - written):
            self.key.append(name)
            scope[name] = self.copy(given[name])
        for (name, old), cell in zip(pairs, new, strict=True):
            if name in written or _content(old) is old:
                self.key.append(_Same(old))
            else:
                cell.cell_contents = self.copy(old.cell_contents)
        defaults = function.__defaults__, function.__kwdefaults__, dict(vars(function)) or None
        own.__defaults__, own.__kwdefaults__, attributes = self.copy(defaults)
        vars(own).update(attributes or {})
        return own

    def _instance(self, value: Any) -> Any:
        own = self._kept(value, copy.copy(value))
        if own is value:
            self.key.append(_Same(value))
            return value
        self.key.append(tuple(vars(value)))
        vars(own).update({name: self.copy(item) for name, item in vars(value).items()})
        inherited = _of_class(type(value), self.is_users)
        named = self._attributes(
            value, {k: v for k, v in inherited.items() if k not in vars(value)}
        )
        # JAX lists the attributes of a pytree, and would not know these.
        if jax.tree_util.all_leaves([value]):
            for name, item in named.items():
                if isinstance(item, FunctionType) or not hasattr(item, "__get__"):
                    vars(own)[name] = (
                        MethodType(item, own) if isinstance(item, FunctionType) else item
                    )
        return own

    def _attributes(self, owner: Any, every: Any) -> dict[str, Any]:
        """Those that the code names, which a method among them may add to."""
        named: dict[str, Any] = {}
        self._names |= {"__call__"} if callable(owner) else set()
        while more := sorted(self._names & every.keys() - named.keys()):
            self.key += more
            named |= {name: self.copy(every[name]) for name in more}
        return {name: item for name, item in named.items() if name[:2] != "__"}


def _of_class(kind: type, is_users: Callable[[Any], bool]) -> dict[str, Any]:
    return {
        k: v for base in reversed(kind.__mro__) if is_users(base) for k, v in vars(base).items()
    }


def _remade(function: FunctionType, scope: dict[str, Any], cells: tuple[CellType, ...]) -> Any:
    own = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    own.__kwdefaults__, own.__qualname__ = function.__kwdefaults__, function.__qualname__
    own.__module__, own.__doc__ = function.__module__, function.__doc__
    return own


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        yield from _nested(inner) if isinstance(inner, CodeType) else ()


def _content(cell: CellType) -> Any:
    """The cell itself if its variable has no value yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return cell


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _digest(content: Any) -> bytes:
    return hashlib.blake2b(content).digest()
