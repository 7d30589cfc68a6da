"""Makes PennyLane accept ``diff_method="qndm"`` on a bare device.

PennyLane has no registry of methods, so four of its private functions are wrapped. For QNDM, each
receives the device wrapped in a ``QNDMDevice``. For any other method its arguments are unchanged. A
fifth function is wrapped so that our traced results keep the structure of nested outputs.
"""

from __future__ import annotations

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import pennylane as qml

from ..errors import QNDMWarning
from ..internals import METHOD_HOOKS, RESULTS_HOOK
from .containers import keeping_structure
from .preprocessing import by_request
from .wrapper import QNDMDevice, names_qndm


def register() -> None:
    """Patch all four functions or none. Calling it again replaces the earlier patch."""
    _keep_output_structure()
    originals = []
    for module, name, argument in METHOD_HOOKS:
        function = getattr(sys.modules.get(module), name, None)
        function = getattr(function, "qndm_original", function)
        if function is None or not {"device", argument} <= set(
            inspect.signature(function).parameters
        ):
            warnings.warn(
                f"diff_method='qndm' cannot be registered: {module}.{name} has moved or changed in "
                f"PennyLane {qml.__version__}. Use qndm_device(device), which needs no patch.",
                QNDMWarning,
                stacklevel=2,
            )
            return
        originals.append(function)
    for (module, name, argument), function in zip(METHOD_HOOKS, originals, strict=True):
        setattr(sys.modules[module], name, _with_qndm_device(function, argument))


def _keep_output_structure() -> None:
    module, name = RESULTS_HOOK
    if function := getattr(sys.modules[module], name, None):
        function = getattr(function, "qndm_original", function)
        setattr(sys.modules[module], name, patched := keeping_structure(function))
        patched.qndm_original = function  # type: ignore[attr-defined]


def _with_qndm_device(function: Callable[..., Any], argument: str) -> Callable[..., Any]:
    """Patch ``function`` so that it gets a ``QNDMDevice`` whenever ``argument`` asks for QNDM."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def patched(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        method = getattr(arguments[argument], "gradient_method", arguments[argument])
        if isinstance(arguments["device"], QNDMDevice) or not (
            method is by_request or names_qndm(method)
        ):
            return function(*args, **kwargs)
        arguments["device"] = QNDMDevice(arguments["device"])
        return function(**arguments)

    patched.qndm_original = function  # type: ignore[attr-defined]
    return patched
