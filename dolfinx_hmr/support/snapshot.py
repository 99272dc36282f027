"""A private copy of a user's function, with all that it reads.

``copy.deepcopy`` shares functions and classes, and with them the loop variables, globals and class
attributes that make a function change. Here they are copied, as far as the code names them. What
cannot be copied is shared, so a snapshot is no proof: :class:`Kept` checks it before each use.
"""

from __future__ import annotations

import abc
import copy
import dataclasses
import dis
import enum
import functools
import numbers
import sys
import types
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

T = TypeVar("T")

_MOST_OBJECTS = 20_000
_MOST_BYTES = 1 << 26
"""What one snapshot copies. The rest is shared, since a run reads its data in each step."""

_WORTH_REUSING = 1 << 16  # bytes of an array, from which snapshots share one copy

_PACKAGE = __name__.partition(".")[0]
_OPEN = {"numpy", "scipy", "argparse", "collections", "functools", "types"}
"""The libraries whose objects are plain holders of values. Of others, callables are copied."""

_CLOSED = {_PACKAGE, "basix", "dolfinx", "mpi4py", "petsc4py", "ufl"}
_PLAIN = (numbers.Number, np.generic, str, bytes, enum.Enum, type(None))
_READS_ANY_ATTRIBUTE = {"vars", "getattr", "__dict__", "asdict", "astuple", "replace"}
_READS_ANYTHING = {"eval", "exec", "globals"}
_NOT_FOR_VALUES = {"__repr__", "__str__", "__eq__", "__hash__"}

_large_copies: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def variables_in(expression: ufl.core.expr.Expr) -> list[fem.Constant | fem.Function]:
    """Return the parts of a UFL expression whose values a user can change."""
    terminals = traverse_unique_terminals(expression)
    return [each for each in terminals if isinstance(each, fem.Constant | fem.Function)]


def _same(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, np.ndarray):
        floats = first.dtype.kind == second.dtype.kind == "f"
        return np.array_equal(first, second) or (floats and np.array_equal(first, second, True))
    return isinstance(first, _PLAIN) and bool(first == second)


def same_state(first: Sequence[object], second: Sequence[object]) -> bool:
    """Tell whether two lists hold equal numbers, strings and arrays, and else the same objects."""
    return len(first) == len(second) and all(map(_same, first, second))


def _is_plain(key: object) -> bool:
    return isinstance(key, _PLAIN) or (type(key) is tuple and all(map(_is_plain, key)))


def _is_users(namespace: Mapping[str, object]) -> bool:
    """Tell a script's module from a library's, whose globals are taken to be constant."""
    package, path = str(namespace.get("__name__")).partition(".")[0], str(namespace.get("__file__"))
    if package == "__main__":
        return True
    installed = "site-packages" in path or "dist-packages" in path
    return not (installed or package in sys.stdlib_module_names or package in _OPEN | _CLOSED)


def _is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)  # none if run by exec, or imported by its path
    return module is None or _is_users(vars(module))


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """Return the globals that code reads, and all its names that may be those of attributes."""
    reads = [i for i in dis.get_instructions(code) if i.opcode in dis.hasname]
    variables = [i.argval for i in reads if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    names = {i.argval for i in reads if i.opname.startswith("LOAD_")}
    names |= {"__import__" for i in reads if i.opname == "IMPORT_NAME"}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            variables += _names(inner)[0]
            names |= _names(inner)[1]
    return tuple(dict.fromkeys(variables)), frozenset(names)


def _attributes(item: object) -> dict[str, object]:
    """Return what an object holds in its dict and its slots."""
    found = dict(getattr(item, "__dict__", {}))
    for kind in type(item).__mro__:
        for name, slot in vars(kind).items() if "__slots__" in vars(kind) else ():
            if isinstance(slot, types.MemberDescriptorType):
                with suppress(AttributeError):
                    found[name] = slot.__get__(item)
    return found


def _assign(item: object, name: str, value: object) -> None:
    """Store an attribute, past any property of that name."""
    if isinstance(getattr(type(item), name, None), types.MemberDescriptorType):
        object.__setattr__(item, name, value)
    else:
        vars(item)[name] = value


class Snapshot:
    """A function as it is now, from one walk through what it reads.

    Of a user's modules, classes and objects only the attributes are copied that the code met so
    far names. The method of a model therefore does not drag along the model's results.

    Attributes:
        function: The copy, or the function itself if it allows none.
        state: The numbers, strings, arrays and shared objects that it reads, in a fixed order.
    """

    def __init__(self, function: object) -> None:
        self.state: list[object] = []
        self._blind = False  # whether something was met that it cannot see into
        self._copies: dict[int, tuple[object, Any]] = {}  # with the original, which holds its id
        self._code: list[types.CodeType] = []
        self._bytes = 0
        self._named: set[str] = set()
        self._waiting: list[tuple[dict[str, object], Callable[[str, object], None]]] = []
        self._hashed: list[tuple[Any, list[tuple[object, object]]]] = []
        try:
            self.function = self._complete(function)
        except Exception:  # a foreign object may resist in any way
            self.function, self._blind = function, True

    def matches(self, other: Snapshot) -> bool:
        """Tell whether two snapshots read the same."""
        return same_state(self.state, other.state)

    @property
    def origin(self) -> list[object]:
        """Its code and its state, or nothing if it has met what it cannot see into."""
        return [] if self._blind else [*self._code, *self.state]

    def may_read(self, constant: fem.Constant) -> bool:
        """Tell whether the original reads a Constant or its array, or what could hide them."""
        return self._blind or any(
            item is constant
            or (isinstance(item, np.ndarray) and np.may_share_memory(item, constant.value))
            for item, _ in self._copies.values()
        )

    def _complete(self, item: object) -> Any:
        """Return the copy, with the attributes that it turns out to need."""
        result, busy = self._copy(item), True
        while busy:
            busy = False
            for attributes, assign in self._waiting:
                every = not self._named.isdisjoint(_READS_ANY_ATTRIBUTE)
                for name in [name for name in attributes if every or name in self._named]:
                    assign(name, self._copy(attributes.pop(name)))
                    busy = True
        for twin, pairs in self._hashed:  # only now are the keys whole
            twin.clear()
            twin.update(dict(pairs))
        return result

    def _copy(self, item: object) -> Any:
        if isinstance(item, _PLAIN):
            return self._share(item)
        if id(item) in self._copies:
            return self._copies[id(item)][1]
        if len(self._copies) > _MOST_OBJECTS:
            self._blind = True
            return self._share(item)
        return self._note(item, self._new(item))

    def _note(self, item: object, twin: T) -> T:
        """Record a copy; before it is filled, if its parts may refer back to it."""
        self._copies[id(item)] = item, twin
        return twin

    def _share(self, item: T) -> T:
        self.state.append(item)
        return item

    def _new(self, item: Any) -> object:
        match item:
            case np.ndarray():
                return self._array(item)
            case types.FunctionType():
                return self._function(item)
            case types.CellType():
                cell = self._note(item, types.CellType())
                with suppress(ValueError):  # a variable that has no value yet
                    cell.cell_contents = self._copy(item.cell_contents)
                return cell
            case types.MethodType():
                return types.MethodType(self._copy(item.__func__), self._copy(item.__self__))
            case types.BuiltinMethodType() if isinstance(item.__self__, np.ndarray | dict | list):
                return getattr(self._copy(item.__self__), item.__name__)
            case functools.partial():
                function, arguments, keywords = self._copy((item.func, item.args, item.keywords))
                return functools.partial(function, *arguments, **keywords)
            case staticmethod() | classmethod():
                return type(item)(self._copy(item.__func__))
            case property():
                return property(*self._copy((item.fget, item.fset, item.fdel)))
            case types.ModuleType() if _is_users(vars(item)):
                module = types.ModuleType(item.__name__)
                names = {k: v for k, v in vars(item).items() if not k.startswith("__")}
                self._waiting.append((names, functools.partial(setattr, module)))
                return module
            case type():
                return self._class(item)
            case tuple() | list() | deque() | dict() | set():
                return self._container(item)
            case fem.Constant():
                return fem.Constant(item.ufl_domain(), self._share(item.value.copy()))
            case fem.Function() if self._has_room(item.x.array):
                function = item.copy()
                self.state.append(function.x.array)
                return function
            case ufl.classes.Operator():
                copies = {variable: self._copy(variable) for variable in variables_in(item)}
                return ufl.replace(item, copies) if copies else item
        return self._object(item)

    def _has_room(self, array: np.ndarray) -> bool:
        fits = self._bytes + array.nbytes <= _MOST_BYTES
        self._bytes += fits * array.nbytes
        return fits

    def _array(self, array: np.ndarray) -> np.ndarray:
        if (array.flags.owndata and not array.flags.writeable) or not self._has_room(array):
            return self._share(array)
        if array.dtype == object:
            twin = self._note(array, array.copy())
            for index in np.ndindex(array.shape):
                twin[index] = self._copy(array[index])
            return twin
        if array.nbytes < _WORTH_REUSING or type(array) is not np.ndarray:
            return self._share(array.copy("K"))
        # The states of a run all keep their functions; one copy of a table serves them.
        known = _large_copies.get(id(array))
        if known is None or known.dtype != array.dtype or not _same(known, array):
            known = _large_copies[id(array)] = array.copy("K")
        return self._share(known)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        scope, own = function.__globals__, _is_users(function.__globals__)
        if not (own or function.__closure__):  # a library's closure may wrap a user's function
            return self._share(function)
        variables, names = _names(function.__code__) if own else ((), frozenset())
        self._named |= names
        self._code.append(function.__code__)
        self._blind |= "__import__" in names or not _READS_ANYTHING.isdisjoint(variables)
        if own:
            if id(scope) not in self._copies:
                basics = ("__builtins__", "__name__", "__package__")
                self._note(scope, {name: scope[name] for name in basics if name in scope})
            scope = self._copies[id(scope)][1]
        cells = tuple(map(self._copy, function.__closure__ or ()))
        twin = self._note(function, types.FunctionType(function.__code__, scope, closure=cells))
        twin.__defaults__ = self._copy(function.__defaults__)
        twin.__kwdefaults__ = self._copy(function.__kwdefaults__)
        self._waiting.append((dict(vars(function)), functools.partial(setattr, twin)))
        for name in variables:
            if name in function.__globals__:
                scope[name] = self._copy(function.__globals__[name])
        return twin

    def _class(self, kind: type) -> type:
        registers = any("__init_subclass__" in vars(base) for base in kind.__mro__[:-1])
        plain = type(kind) in (type, abc.ABCMeta) and not issubclass(kind, BaseException)
        if registers or not plain or not _is_users_class(kind):
            return self._share(kind)
        made_anew = types.MemberDescriptorType, types.GetSetDescriptorType
        members = {k: v for k, v in vars(kind).items() if not isinstance(v, made_anew)}
        members.pop("_abc_impl", None)
        layout = {"__slots__": members["__slots__"]} if "__slots__" in members else {}
        metaclass: Any = type(kind)
        twin = self._note(kind, metaclass(kind.__name__, self._copy(kind.__bases__), layout))
        for name, member in members.items():  # afterwards, so that no descriptor changes its owner
            setattr(twin, name, member)
        special = {name for name in members if name.startswith("__")}
        self._named |= {name for name in special - _NOT_FOR_VALUES if callable(members[name])}
        wanted = {k: v for k, v in members.items() if k not in special or callable(v)}
        self._waiting.append((wanted, functools.partial(setattr, twin)))
        return twin

    def _container(self, items: Any) -> object:
        if len(items) > _MOST_OBJECTS:
            return copy.copy(items)
        if isinstance(items, dict | set) and not all(map(_is_plain, items)):
            self._named.add("vars")  # a key's hash may need any of its attributes
            twin = self._note(items, copy.copy(items))
            pairs = items.items() if isinstance(items, dict) else zip(items, items, strict=True)
            self._hashed.append((twin, [(self._copy(k), self._copy(v)) for k, v in pairs]))
            return twin
        if isinstance(items, set):
            return copy.copy(items)
        if isinstance(items, tuple):
            if type(items) is not tuple and not hasattr(items, "_fields"):
                return self._share(items)
            kind = tuple if type(items) is tuple else self._copy(type(items))
            return tuple.__new__(kind, [self._copy(item) for item in items])
        twin = self._note(items, copy.copy(items))
        for key, item in items.items() if isinstance(items, dict) else enumerate(items):
            twin[key] = self._copy(item)
        return twin

    def _object(self, item: object) -> object:
        kind = type(item)
        package = kind.__module__.partition(".")[0]
        if package in _CLOSED:  # of ours, only Separable and the like hold a user's function
            wanted = package == _PACKAGE and callable(item) and dataclasses.is_dataclass(item)
        else:
            wanted = package in _OPEN or callable(item) or _is_users_class(kind)
        if not wanted or hasattr(kind, "__del__"):  # two owners would free one resource
            self._blind |= not (package in _CLOSED or package == "builtins")
            return self._share(item)
        try:
            twin = kind() if kind is types.SimpleNamespace else object.__new__(self._copy(kind))
        except TypeError:  # it is written in C
            return self._share(item)
        attributes, assign = _attributes(item), functools.partial(_assign, twin)
        if not attributes and type(twin) is kind:  # it may be a sentinel, known by its identity
            return self._share(item)
        self._note(item, twin)
        if isinstance(item, np.vectorize):
            attributes["_ufunc"] = {}  # a cache that calls the original
        foreign = set(type(twin).__mro__) & set(kind.__mro__) - {object, abc.ABC}
        if foreign and kind is not types.SimpleNamespace:  # its code has not been read
            for name, value in attributes.items():
                assign(name, self._copy(value))
        else:
            self._waiting.append((attributes, assign))
        return twin
