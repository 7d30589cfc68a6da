"""Lets a caller see the QNodes that a user's cost function calls."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import pennylane as qml

# ``QNode.__call__`` is shared by all threads, so its replacement asks each for its own handlers.
_handlers: ContextVar[tuple[Callable, ...]] = ContextVar("handlers", default=())
# For each open block of any thread, what it found as ``QNode.__call__``. The first is the original.
_found: list[Callable] = []
_REPLACING = threading.Lock()


def _with_handlers(original: Callable) -> Callable:
    def call(qnode: qml.QNode, /, *args: Any, **kwargs: Any) -> Any:
        handled = original
        for handle in _handlers.get():
            handled = partial(handle, handled)
        return handled(qnode, *args, **kwargs)

    return call


@contextmanager
def intercepted_qnodes(handle: Callable) -> Iterator[None]:
    """Inside the block, calling a QNode calls ``handle(original, qnode, *args, **kwargs)``.

    ``original`` is the call as it would be outside the block. Other threads are not affected.
    """
    with _REPLACING:
        _found.append(qml.QNode.__call__)
        if len(_found) == 1:
            qml.QNode.__call__ = _with_handlers(_found[0])
    token = _handlers.set((*_handlers.get(), handle))
    try:
        yield
    finally:
        _handlers.reset(token)
        with _REPLACING:
            qml.QNode.__call__ = _found.pop()
