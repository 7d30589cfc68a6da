"""Lets a caller see the QNodes that a user's cost function calls."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pennylane as qml

# Without it, two threads could each put back the other's replacement and not the original.
_REPLACING = threading.RLock()


@contextmanager
def intercepted_qnodes(handle: Callable) -> Iterator[None]:
    """Inside the block, calling a QNode calls ``handle(original, qnode, *args, **kwargs)``.

    ``original`` is PennyLane's own ``QNode.__call__``.
    """
    with _REPLACING:
        original = qml.QNode.__call__
        qml.QNode.__call__ = lambda qnode, /, *args, **kwargs: handle(
            original, qnode, *args, **kwargs
        )
        try:
            yield
        finally:
            qml.QNode.__call__ = original
