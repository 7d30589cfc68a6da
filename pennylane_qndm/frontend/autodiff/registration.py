"""Makes PennyLane accept ``diff_method="qndm"`` on a bare device.

PennyLane has no registry of methods, so four of its private functions are wrapped. For QNDM, each
receives the device wrapped in a ``QNDMDevice``. For any other method its arguments are unchanged. A
fifth function is wrapped so that our traced results keep the structure of nested outputs.
"""

import inspect
import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from ...internals import METHOD_HOOKS, RESULTS_HOOK
from .containers import keeping_structure
from .preprocessing import by_request
from .wrapper import QNDMDevice, names_qndm


def register() -> None:
    """Patch the functions. Calling it again replaces the earlier patch."""
    patches: Any = [
        (*hook[:2], partial(_with_qndm_device, argument=hook[2])) for hook in METHOD_HOOKS
    ]
    for module, name, patch in [*patches, (*RESULTS_HOOK, keeping_structure)]:
        function = getattr(sys.modules[module], name)
        function = getattr(function, "qndm_original", function)
        setattr(sys.modules[module], name, patched := patch(function))
        vars(patched)["qndm_original"] = function


def _with_qndm_device(function: Callable[..., Any], argument: str) -> Callable[..., Any]:
    """Patch ``function`` so that it gets a ``QNDMDevice`` whenever ``argument`` asks for QNDM."""
    signature = inspect.signature(function)

    @wraps(function)
    def patched(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        method = getattr(arguments[argument], "gradient_method", arguments[argument])
        if isinstance(arguments["device"], QNDMDevice) or not (
            method is by_request or names_qndm(method)
        ):
            return function(*args, **kwargs)
        arguments["device"] = QNDMDevice(arguments["device"])
        return function(**arguments)

    return patched
