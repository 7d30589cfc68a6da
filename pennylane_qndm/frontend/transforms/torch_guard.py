"""Makes Torch raise an error, and not silently omit a term, if a result has no derivative."""

import sys
from functools import cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ...errors import UnsupportedError
from ...frameworks import is_active, is_torch


def undifferentiable(result: Any, tape: QuantumScript) -> Any:
    """Return the result, attached to the tape's Torch tensors by a step whose derivative raises.

    Unlike autograd and JAX, Torch does not say in advance whether a derivative will be taken. If
    the tape has no trainable Torch tensors, the result is returned unchanged.
    """
    values = tape.get_parameters(trainable_only=False)
    if not (tensors := [x for x in values if is_torch(x) and is_active(x)]):
        return result
    leaves, structure = qml.pytrees.flatten(result)
    return qml.pytrees.unflatten([_guard_function()(leaf, tensors) for leaf in leaves], structure)


@cache
def _guard_function() -> Any:
    """Return a function that makes a value into a tensor that raises when differentiated."""
    torch = sys.modules["torch"]

    class Refusal(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(ctx: Any, value: Any, *tensors: Any) -> Any:
            return torch.tensor(np.asarray(value))

        @staticmethod
        def backward(ctx: Any, *_: Any) -> None:
            raise UnsupportedError(
                "The result of a transform on a tape, or of characteristic_function, cannot be "
                "differentiated. Detach it, or apply qndm_grad to a QNode."
            )

        jvp = backward

    class Readable(torch.Tensor):  # type: ignore[name-defined]
        """A tensor that NumPy can convert even though it requires a gradient."""

        def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
            return np.array(self.detach().numpy(), dtype)

    return lambda value, tensors: Refusal.apply(value, *tensors).as_subclass(Readable)
