"""The names that MicroPython's compiler gives to viper code, so that kernels also run on CPython.

Boards never load this file. A kernel starts with:

    if implementation.name != "micropython":
        from .viper import const, micropython, ptr8, uint

A word has 32 bits on a board, 64 on the unix port and no limit here. So a kernel may rely only on
what all three share: values that fit 31 bits and a sign, and the low bits of anything larger.
Viper refuses `-> None`, so a function without a result is `-> object` and returns None.
Nothing is constant-time on CPython.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, TypeVar, overload

_Result = TypeVar("_Result")


class _Pointer:
    """Unsigned items over a buffer. A store keeps the low bits; an index past the end raises."""

    __slots__ = ("_items", "_mask")
    _FORMAT: ClassVar[Any]
    _SIZE: ClassVar[int]
    _items: memoryview

    def __init__(self, target: Any) -> None:
        raw = memoryview(target._items if isinstance(target, _Pointer) else target).cast("B")
        self._items = raw[: len(raw) - len(raw) % self._SIZE].cast(self._FORMAT)
        self._mask = (1 << 8 * self._SIZE) - 1

    def __getitem__(self, index: int) -> int:
        return self._items[index]

    def __setitem__(self, index: int, value: int) -> None:
        self._items[index] = value & self._mask


class ptr8(_Pointer):
    _FORMAT, _SIZE = "B", 1


class ptr16(_Pointer):
    _FORMAT, _SIZE = "H", 2


class ptr32(_Pointer):
    _FORMAT, _SIZE = "I", 4


class _Address:
    """Where a pointer points. Adding a number of bytes gives what a new pointer can be made from."""

    def __init__(self, pointer: _Pointer) -> None:
        self._bytes = pointer._items.cast("B")

    def __add__(self, offset: int) -> memoryview:
        return self._bytes[offset:]


@overload
def uint(value: int) -> int: ...
@overload
def uint(value: _Pointer) -> _Address: ...
def uint(value: int | _Pointer) -> int | _Address:
    """As on a board: the low 32 bits, or a pointer's address."""
    if isinstance(value, _Pointer):
        return _Address(value)
    return value & 0xFFFFFFFF


def const(value: int) -> int:
    return value


class micropython:
    @staticmethod
    def viper(function: Callable[..., _Result]) -> Callable[..., _Result]:
        """Convert each argument to its annotated type, as a call into viper code does."""
        kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]

        @wraps(function)
        def call(*arguments: Any) -> _Result:
            pairs = zip(kinds, arguments, strict=True)
            return function(
                *[kind(value) if kind in (ptr8, ptr16, ptr32) else value for kind, value in pairs]
            )

        return call
