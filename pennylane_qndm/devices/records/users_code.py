"""Describes the code that a user adds to a device. A model of noise may sit anywhere in it."""

import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from pennylane.devices import Device

from ...internals import NOT_SETTINGS
from .digests import Digests, NoDigestError

CREDENTIAL = re.compile("api_?key|token|secret|password|credential", re.IGNORECASE)
# What these packages do is known, and is settled by a device's attributes.
_KNOWN = {"builtins", "abc", "typing", "pennylane", "braket"} | {
    f"pennylane_{name}" for name in ("lightning", "qiskit", "cirq", "ionq", "qndm")
}


class UsersCode:
    """Turns functions and classes into plain data, with all the values that they refer to."""

    def __init__(self, describe: Callable[[Any], Any], with_lists: bool = True) -> None:
        """A timer or a spy keeps its log in a list, so ``with_lists=False`` leaves those out."""
        self._digests, self._with_lists = Digests(describe), with_lists
        self._seen: dict[int, Any] = {}

    def of_class(self, kind: type) -> dict[str, Any]:
        """Describe each attribute that a class has from outside the known packages."""
        self._seen[id(kind)] = kind
        return {
            f"{own.__name__}.{name}": self.of(value)
            for own in kind.__mro__
            if _package(own.__module__) not in _KNOWN
            for name, value in vars(own).items()
            if _counts(name) and (callable(value) or not re.match("_(_|abc)", name))
        }

    def of(self, value: Any) -> Any:
        if isinstance(value, staticmethod | classmethod | MethodType):
            return self.of(value.__func__)
        if isinstance(value, list) and not self._with_lists:
            return None
        if isinstance(value, ModuleType | logging.Logger | Device):
            return type(value).__name__
        if not isinstance(value, type):
            with suppress(NoDigestError):
                return self._digests.digest(value)
        if id(value) in self._seen:  # it refers to itself, or has been described already
            return type(value).__name__
        self._seen[id(value)] = value
        return self._parts(value)

    def _parts(self, value: Any) -> Any:
        if isinstance(value, type):
            return value.__name__, self.of_class(value)
        if isinstance(value, FunctionType):
            return list(self._of_function(value))
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, self.of(value.co_consts)
        if isinstance(value, property):
            return self.of(value.fget)
        if isinstance(value, partial):
            return self.of((value.func, value.args, value.keywords))
        if isinstance(value, dict):
            return [self.of(item) for item in value.items() if _counts(str(item[0]))]
        if isinstance(value, tuple | list):
            return list(map(self.of, value))
        return self.of(type(value)), self.of(getattr(value, "__dict__", None))

    def _of_function(self, function: FunctionType) -> Iterator[Any]:
        code, package = function.__code__, _package(function.__globals__.get("__name__", ""))
        yield code.co_name
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the cell is still empty
                yield _counts(name) and self.of(cell.cell_contents)
        if package in _KNOWN:
            return
        yield self.of((code, function.__defaults__, function.__kwdefaults__))
        for name in filter(_counts, sorted(function.__globals__.keys() & _names_in(code))):
            value = function.__globals__[name]
            # Another library's functions and classes are known by their names, which the code has.
            is_foreign = callable(value) and _package(getattr(value, "__module__", "")) != package
            yield None if is_foreign and _is_installed(value) else self.of(value)


def _counts(name: str) -> bool:
    return not (name in NOT_SETTINGS or CREDENTIAL.search(name))


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _is_installed(value: Any) -> bool:
    """Whether a function or class comes from Python or from a library, and not from a script."""
    path = getattr(sys.modules.get(getattr(value, "__module__", "")), "__file__", None)
    is_code = isinstance(value, type | FunctionType) or not hasattr(value, "__dict__")
    return is_code and (path is None or path.startswith((sys.prefix, sys.base_prefix)))


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)
