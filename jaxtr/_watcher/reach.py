"""What a function can reach through one value, found without running any of it.

Whatever is not understood is `UNKNOWN`, which costs a new trace at each call and never an answer.
"""

import builtins
import collections
import dataclasses
import dis
import functools
import numbers
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtr._watcher.holders import (
    MISSING,
    Attributes,
    BoundArguments,
    Cell,
    ClassAttributes,
    Entries,
    Holder,
    Items,
    slots_of,
)
from jaxtr._watcher.packages import (
    IMPURE,
    is_foreign,
    is_pure,
    is_users_function,
    module_of,
    package_of,
)

UNKNOWN = Holder(())

_CONSTANT = (
    *(types.NoneType, numbers.Number, str, bytes, range, types.EllipsisType, types.CodeType),
    types.NotImplementedType,
    *(np.bool_, np.datetime64, np.dtype, np.ufunc, jax.Array, jax.core.Tracer, jax.Ref),
    *(core.Jaxpr, core.Primitive, jax.sharding.Mesh, jax.sharding.Sharding, type(jax.config)),
)
_WRAPPERS = {
    types.MethodType: ("__func__", "__self__"),
    slice: ("start", "stop", "step"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    functools.cached_property: ("func",),
}
_TRANSPARENT = (
    *(object, tuple, list, dict, set, frozenset, types.SimpleNamespace, functools.partial),
    *(collections.deque, collections.OrderedDict, collections.defaultdict, *_WRAPPERS),
)
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8  # in `type.__flags__`


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


@functools.lru_cache(maxsize=1024)
def _paths(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """Where the code looks for a name, the name, and the attributes that it then takes."""
    paths: list[list[str]] = []
    extends = False
    steps = list(_instructions(code))
    for index, step in enumerate(steps):
        if extends and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1].append(step.argval)
            continue
        extends = step.opname.startswith("LOAD") and (
            step.opname.endswith(("GLOBAL", "GLOBALS", "NAME", "DEREF"))
        )
        if extends:
            paths.append(["cell" if step.opname.endswith("DEREF") else "global", step.argval])
        elif step.opname == "IMPORT_NAME":
            level = steps[index - 2].argval  # of a relative import
            paths.append(["import", "." * level + step.argval])
    return tuple(dict.fromkeys(map(tuple, paths)))


@functools.lru_cache(maxsize=1024)
def _assigns(code: types.CodeType) -> bool:
    return any(
        step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        or (step.opname == "LOAD_GLOBAL" and step.argval in ("globals", "exec"))
        for step in _instructions(code)
    )


def assigns(value: Any) -> bool:
    return is_users_function(value) and _assigns(value.__code__)


def _along(value: Any, attributes: list[str]) -> Iterator[Holder]:
    """Of a module, only what is named is read."""
    if not isinstance(value, types.ModuleType):
        return
    if is_pure(module := module_of(value)):
        if ".".join([module, *attributes]).startswith(IMPURE):
            yield UNKNOWN
    elif attributes and attributes[0] in vars(value):
        yield Items(vars(value), True, (attributes[0],))
        yield from _along(vars(value)[attributes[0]], attributes[1:])
    elif is_foreign(module):
        yield UNKNOWN
    else:
        names = tuple(name for name in vars(value) if not _is_special(name))
        yield Items(vars(value), True, (*names, "__getattr__"))
        yield Holder([vars(value)[name] for name in names])
        yield Holder(vars(value).keys(), True)


def _is_special(name: Any) -> bool:
    return not isinstance(name, str) or name.startswith(("__", "_abc_"))


def _of_function(function: types.FunctionType) -> Iterator[Holder]:
    code, own = function.__code__, function.__globals__
    cells = {
        name: Cell(cell, True, variable=name)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
    }
    yield Attributes(function, True, ("__code__", "__defaults__", "__kwdefaults__"))
    if is_pure(module := module_of(function)) or is_foreign(module):
        yield from cells.values()
        yield from () if is_pure(module) else (UNKNOWN,)
        return
    yield Holder([vars(function)])

    def is_read(_: str, name: str, *attributes: str) -> bool:
        """A list that is only appended to is a log, and cannot change the answer."""
        value = cells[name].get("cell_contents") if name in cells else own.get(name)
        return not (type(value) is list and attributes == ("append",))

    paths = [path for path in _paths(code) if is_read(*path)]
    yield from (cell for name, cell in cells.items() if any(p[:2] == ("cell", name) for p in paths))
    yield Items(own, True, tuple(dict.fromkeys(p[1] for p in paths if p[0] == "global")))
    for where, name, *attributes in paths:
        if where == "import":
            yield Holder([sys.modules[name]]) if name in sys.modules else UNKNOWN
        elif where == "cell":
            yield from _along(name in cells and cells[name].get("cell_contents"), attributes)
        elif name in own:
            yield from _along(own[name], attributes)
        else:
            yield Holder([vars(builtins).get(name)])


def _of_class(cls: type) -> Iterator[Holder]:
    def matters(name: str, value: Any) -> bool:
        if _is_special(name):
            return isinstance(value, types.FunctionType) and name != "__repr__"
        return not (hasattr(type(value), "__set__") and _is_native(type(value)))  # a field

    for base in cls.__mro__:
        if is_pure(base.__module__):
            continue
        if is_foreign(base.__module__):
            yield UNKNOWN
        else:
            names = tuple(name for name, value in vars(base).items() if matters(name, value))
            yield ClassAttributes(base, True, names)
            yield Holder(vars(base).keys(), True)  # a new one may hide that of a base class


def _is_native(cls: type) -> bool:
    """Its instances may have state that Python cannot see, as a file or an iterator has."""
    return any(
        base.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) != _HEAP_TYPE
        or isinstance(vars(base).get("__new__"), types.BuiltinFunctionType)
        for base in cls.__mro__
        if base not in _TRANSPARENT and base.__module__ != "typing"
    )


def _nodes(treedef: Any) -> Iterator[Any]:
    """The classes and the static data in the structure of a pytree."""
    if (node := treedef.node_data()) is not None and node[0] not in _TRANSPARENT:
        yield from node
    for child in treedef.children():
        yield from _nodes(child)


def _published_as(value: Any) -> str | None:
    """Its full name, if it is one of the functions of a pure package."""
    if not callable(value) or not is_pure(type(value).__module__):
        return None
    module, name = (Attributes(value).get(key) for key in ("__module__", "__name__"))
    if not is_pure(module) or not isinstance(name, str):
        return None
    is_there = vars(sys.modules.get(module, builtins)).get(name) is value
    return f"{module}.{name}" if is_there else None


def _of_instance(value: Any) -> Iterator[Holder]:
    cls = type(value)
    if package_of(cls.__module__) == "jaxtr" and dataclasses.is_dataclass(cls):
        # Ours are frozen, and a class may name the fields through which user code is reached.
        fields = tuple(field.name for field in dataclasses.fields(cls))
        yield Attributes(value, False, getattr(cls, "reached", fields))
        return
    if package_of(cls.__module__) == "jaxlib":  # constant, but a jitted function holds the user's
        yield Holder([Attributes(value).get("__wrapped__")])
        return
    if isinstance(value, dict):
        yield Items(value, True)
    elif isinstance(value, list | collections.deque):
        yield Entries(value, True)
    elif isinstance(value, tuple | set | frozenset):
        yield Holder(value, isinstance(value, set))
    elif isinstance(value, functools.partial):
        yield BoundArguments(value)
    for wrapper, names in _WRAPPERS.items():
        if isinstance(value, wrapper):
            yield Holder([getattr(value, name) for name in names])
    if _is_native(cls):
        yield UNKNOWN
    if cls not in _TRANSPARENT or cls is types.SimpleNamespace:
        yield Holder([cls])
        yield Attributes(value, True, ("__dict__", *slots_of(cls)))


def holders_of(value: Any) -> Iterator[Holder]:
    """Everything that `value` holds, or that it reads when it is called."""
    cls = type(value)
    if issubclass(cls, _CONSTANT) or value is MISSING or cls is object:
        return
    if issubclass(cls, np.ndarray):
        if cls is not np.ndarray or value.dtype.hasobject:
            yield UNKNOWN
    elif issubclass(cls, types.ModuleType):
        yield from _along(value, [])
    elif issubclass(cls, type):
        yield from _of_class(value)
    elif (name := _published_as(value)) is not None:
        if name.startswith(IMPURE):
            yield UNKNOWN
    elif cls is types.FunctionType:
        yield from _of_function(value)
    elif cls is types.BuiltinFunctionType:
        owner = value.__self__
        is_method = owner is not None and not isinstance(owner, types.ModuleType)
        yield Holder([owner]) if is_method else UNKNOWN
    elif cls is jax.tree_util.PyTreeDef:
        yield Holder(list(_nodes(value)))
    else:
        yield from _of_instance(value)
