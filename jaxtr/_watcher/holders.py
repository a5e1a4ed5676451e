"""The places where one Python value holds others: entries, attributes, globals and closures."""

import dataclasses
import types
from collections.abc import Iterable, Sequence
from typing import Any

MISSING = object()


@dataclasses.dataclass(frozen=True, slots=True)
class Holder:
    """Values that nothing can replace. The subclasses are places that can be written to."""

    owner: Any
    watched: bool = False  # whether users may write there

    @property
    def size(self) -> int:
        names = getattr(self, "names", None)
        return len(self.owner if names is None else names)

    def keys(self) -> Iterable[Any]:
        return ()

    def values(self) -> Sequence[Any]:
        return list(self.owner)

    def get(self, key: Any) -> Any:
        raise NotImplementedError

    def put(self, key: Any, value: Any) -> None:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, slots=True)
class Entries(Holder):
    """Of a list or a deque."""

    def keys(self) -> Iterable[int]:
        return range(len(self.owner))

    def get(self, key: int) -> Any:
        return self.owner[key] if key < len(self.owner) else MISSING

    def put(self, key: int, value: Any) -> None:
        self.owner[key] = value


@dataclasses.dataclass(frozen=True, slots=True)
class Items(Holder):
    """Of a dict, past whatever a subclass does with them: these names, or else all, keys too."""

    names: tuple[str, ...] | None = None

    def keys(self) -> Iterable[Any]:
        return list(dict.keys(self.owner)) if self.names is None else self.names

    def values(self) -> Sequence[Any]:
        if self.names is None:
            return [*dict.values(self.owner), *dict.keys(self.owner)]
        return [dict.get(self.owner, name, MISSING) for name in self.names]

    def get(self, key: Any) -> Any:
        return dict.get(self.owner, key, MISSING)

    def put(self, key: Any, value: Any) -> None:
        dict.__setitem__(self.owner, key, value)


@dataclasses.dataclass(frozen=True, slots=True)
class Attributes(Holder):
    """Of an object, a closure's cell or a class, with none of its own code being run."""

    names: tuple[str, ...] = ()

    def keys(self) -> Iterable[str]:
        return self.names

    def values(self) -> Sequence[Any]:
        return [self.get(name) for name in self.names]

    def get(self, key: str) -> Any:
        try:
            return object.__getattribute__(self.owner, key)
        except (AttributeError, ValueError):  # an empty slot or cell
            return MISSING

    def put(self, key: str, value: Any) -> None:
        object.__setattr__(self.owner, key, value)


@dataclasses.dataclass(frozen=True, slots=True)
class Cell(Attributes):
    names: tuple[str, ...] = ("cell_contents",)
    variable: str = ""


@dataclasses.dataclass(frozen=True, slots=True)
class ClassAttributes(Attributes):
    def get(self, key: str) -> Any:
        return vars(self.owner).get(key, MISSING)

    def put(self, key: str, value: Any) -> None:
        type.__setattr__(self.owner, key, value)


@dataclasses.dataclass(frozen=True, slots=True)
class BoundArguments(Attributes):
    """Of a `functools.partial`, whose attributes can be set only as a pickle sets them."""

    names: tuple[str, ...] = ("func", "args", "keywords")

    def put(self, key: str, value: Any) -> None:
        parts = (value if name == key else self.get(name) for name in self.names)
        self.owner.__setstate__((*parts, vars(self.owner)))


def slots_of(cls: type) -> list[str]:
    members = (vars(base).items() for base in cls.__mro__ if "__slots__" in vars(base))
    return [name for items in members for name, m in items if type(m) is types.MemberDescriptorType]
