"""What a user's code reads besides its arguments: globals, closures, defaults, and attributes of modules and classes.

A compiled program holds the values that these variables had when it was traced. So the values are part of what
identifies a program, and a fit that traces another program later, for a prediction, must do so with the values that the
fit was made with.
"""

import dis
import hashlib
import operator
import sys
import sysconfig
import threading
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

_ABSENT = object()
_CONTAINERS = (list, tuple, set, frozenset, dict)
_SCALARS = (Number, str, bytes, np.generic, type(None))
_DEEPEST = 8  # how far containers within containers are followed, since they may form a cycle
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_REBINDING = threading.RLock()  # held while users' variables are read, or are set to earlier values


class _Variable(NamedTuple):
    """A place from which a user's code reads a value."""

    holder: Any  # a dict of globals or of attributes; or a class, a function or a closure's cell
    name: str
    label: str  # identifies the variable in any process, for pickling

    def read(self) -> Any:
        if isinstance(self.holder, dict | type):
            return (vars(self.holder) if isinstance(self.holder, type) else self.holder).get(self.name, _ABSENT)
        try:
            return getattr(self.holder, self.name)
        except ValueError:  # an empty cell
            return _ABSENT

    def write(self, value: Any) -> None:
        assign: Callable[..., None]
        delete: Callable[..., None]
        if not isinstance(self.holder, dict):
            assign, delete = setattr, delattr
        else:
            assign, delete = operator.setitem, operator.delitem
        if value is _ABSENT:
            delete(self.holder, self.name)
        else:
            assign(self.holder, self.name, value)


class Bindings:
    """A snapshot of the variables that some functions and classes read. Two are equal if they would trace alike.

    Numbers, text, NumPy arrays, and lists and dicts of them are known by their content. An object of a library, such as
    a DataFrame, is known only by its identity, so a change inside one is not seen.
    """

    def __init__(self, *roots: Any, data: dict[str, Any] | None = None) -> None:
        """Record what the `roots` read. Any values in `data`, keyed by their labels, replace the present ones."""
        with _REBINDING:
            search = _Search(roots)
            self._roots = roots
            self._variables = search.variables
            self.names = search.names
            self.tracers = search.tracers
            self._values = [_copied((data or {}).get(variable.label, variable.read())) for variable in self._variables]
        self._contents = [_content(value, id) for value in self._values]
        self._key = _content(roots, id), tuple(self._contents)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bindings) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the data too, since functions are pickled by name and would read the loading process's globals."""
        recorded = zip(self._variables, self._values, strict=True)
        data = {variable.label: value for variable, value in recorded if _is_data(value)}
        return partial(Bindings, data=data), self._roots

    @property
    def digest(self) -> str:
        """A hash that is the same in another process, if the code and the data that it reads are the same."""
        return hashlib.sha256(repr([_content(value, _portable) for value in self._values]).encode()).hexdigest()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Within this context, any variable that has changed has its recorded value again. Usually none has."""
        with _REBINDING, ExitStack() as restore:
            for variable, value, content in zip(self._variables, self._values, self._contents, strict=True):
                if (present := variable.read()) is not value and _content(present, id) != content:
                    restore.callback(variable.write, present)
                    variable.write(_copied(value))
            yield


class Bound:
    """A function that, whenever it is called, sees its globals and closures as they were when it was wrapped."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.bindings = Bindings(function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and self.bindings == other.bindings

    def __hash__(self) -> int:
        return hash(self.bindings)

    def __call__(self, *arguments: Any) -> Any:
        with self.bindings.in_force():
            return self.function(*arguments)


class _Search:
    """Follows the user's code to every variable that it reads. The only libraries that it enters are the roots' own."""

    def __init__(self, roots: tuple[Any, ...]) -> None:
        self.variables: list[_Variable] = []
        self.names: set[str] = set()  # the globals and attributes that the code mentions
        self.tracers: list[Any] = []  # the values found that a JAX transformation is tracing
        self._seen: set[Hashable] = set()
        functions = (root.func if isinstance(root, partial) else root for root in roots)
        self._packages = {_package(getattr(function, "__module__", None)) for function in functions} - {"jax", "numpy"}
        self._follow(roots, ())

    def _is_users(self, module: str | None) -> bool:
        """Whether a module is the user's code, as opposed to crjax, the standard library or an installed package."""
        file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        if _package(module) in ("crjax", *sys.builtin_module_names):
            return False
        if "-packages" in file:
            return module == "__main__" or _package(module) in self._packages
        return module == "__main__" or not file.startswith(_STANDARD_LIBRARY)

    def _is_new(self, *key: Hashable) -> bool:
        """Whether the search meets this key for the first time. The key is then marked as seen."""
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _add(self, holder: Any, name: str, attributes: tuple[str, ...]) -> None:
        """Record a variable, if it exists, and follow its value."""
        variable = _Variable(holder, name, f"{len(self.variables)} {name}")
        if (value := variable.read()) is not _ABSENT:
            if self._is_new(id(holder), name):
                self.variables.append(variable)
            self._follow(value, attributes)

    def _follow(self, value: Any, attributes: tuple[str, ...], depth: int = 0) -> None:
        """Find the variables that can be reached from a value.

        `attributes` are the names that the code which reads this value mentions, and so may look up in a module.
        """
        if isinstance(value, _SCALARS) or depth > _DEEPEST:
            return
        for part in _parts(value):
            self._follow(part, attributes, depth + 1)
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
        elif isinstance(value, FunctionType):
            if self._is_users(value.__globals__.get("__name__")) and self._is_new(id(value)):
                self._function(value)
        elif isinstance(value, ModuleType):
            if self._is_users(value.__name__) and self._is_new(id(value), attributes):
                for name in attributes:
                    self._add(vars(value), name, attributes)
        elif isinstance(value, type):
            if self._is_users(value.__module__) and self._is_new(id(value)):
                for name in sorted(name for name in vars(value) if name == "__call__" or not name.startswith("__")):
                    self._add(value, name, attributes)
                self._follow(value.__bases__, attributes)
        elif self._holds_settings(value) and self._is_new(id(value)):
            for name in list(getattr(value, "__dict__", ())):
                self._add(vars(value), name, attributes)
            self._follow(type(value), attributes)

    def _holds_settings(self, instance: Any) -> bool:
        """Whether an object's attributes are followed: it is a namespace, or an instance of a user's class."""
        return isinstance(instance, SimpleNamespace | Namespace) or self._is_users(type(instance).__module__)

    def _function(self, function: FunctionType) -> None:
        """Record a function's code, defaults and closure, and the globals that it loads."""
        codes = list(_codes(function.__code__))
        attributes = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
        self.names.update(attributes)
        for name in ("__code__", "__defaults__", "__kwdefaults__"):  # a notebook's autoreload replaces these
            self._add(function, name, attributes)
        for cell in function.__closure__ or ():
            self._add(cell, "cell_contents", attributes)
        instructions = (instruction for code in codes for instruction in dis.get_instructions(code))
        for name in dict.fromkeys(
            instruction.argval for instruction in instructions if instruction.opname == "LOAD_GLOBAL"
        ):
            self._add(function.__globals__, name, attributes)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _codes(code: CodeType) -> Iterator[CodeType]:
    """A code object, and those of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _parts(value: Any) -> list[Any]:
    """What a container or a wrapper holds."""
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value)
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    is_wrapper = isinstance(value, classmethod) or (callable(value) and hasattr(value, "__wrapped__"))
    return [value.__wrapped__] if is_wrapper else []


def _copied(value: Any, depth: int = 0) -> Any:
    """A copy of a value that later changes to its arrays, lists and dicts cannot affect."""
    if type(value) is np.ndarray:
        return value.copy()
    if type(value) not in _CONTAINERS or depth > _DEEPEST:
        return value
    if isinstance(value, dict):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    return type(value)(_copied(item, depth + 1) for item in value)


def _content(value: Any, identify: Callable[[Any], Hashable], depth: int = 0) -> Hashable:
    """A key that is equal only for values that trace alike. `identify` gives the key of anything but plain data."""
    if isinstance(value, _SCALARS):
        return type(value).__name__, repr(value)
    if type(value) is np.ndarray:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, MethodType):  # a bound method is a new object each time that it is looked up
        return identify(value.__func__), identify(value.__self__)
    if type(value) not in _CONTAINERS or depth > _DEEPEST:
        return identify(value)
    items = [_content(item, identify, depth + 1) for item in (value.items() if isinstance(value, dict) else value)]
    return type(value).__name__, *(sorted(items, key=repr) if isinstance(value, set | frozenset) else items)


def _portable(value: Any) -> Hashable:
    """A key that does not depend on the process, for a value that is not plain data."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _content(value.co_consts, _portable)
    return type(value).__name__


def _is_data(value: Any) -> bool:
    """Whether a value consists only of numbers, text, NumPy arrays and containers of them."""
    others: list[Any] = []
    _content(value, others.append)
    return not others
