"""Tells what autograd, JAX or Torch is doing with a value, without importing the last two."""

import sys
from typing import Any

import numpy as np
from autograd.builtins import SequenceBox
from autograd.tracer import isbox

from .internals import same_trace, unboxed


def is_container(value: Any) -> bool:
    """Whether it is a tuple, a list or an array of objects, and not an array of numbers."""
    objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    return objects or isinstance(value, tuple | list | SequenceBox)


def is_traced(value: Any) -> bool:
    """Whether autograd or JAX is recording what happens to a value."""
    if is_container(value) and not isbox(value):
        return any(map(is_traced, value))
    return isbox(value) or (
        "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)
    )


def is_torch(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def is_active(value: Any) -> bool:
    """Whether a derivative may be taken through a value, in any framework."""
    if is_torch(value):
        torch = sys.modules["torch"]
        is_dual = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
        return is_dual or (value.requires_grad and torch.is_grad_enabled())
    return not isinstance(value, float) and is_traced(value)


def shares_trace(value: Any, reference: Any) -> bool:
    """Whether ``value`` is traced by the same differentiation as ``reference``.

    A value that only an outer differentiation traces is not. Torch has no such levels, so there any
    trainable value counts.
    """
    if is_torch(reference):
        return is_active(value)
    return is_traced(value) and same_trace(value, reference)


def derivative_order(value: Any) -> int:
    """Return how many nested differentiations are known to be tracing the value.

    Under ``jax.jit`` this can be zero even though a derivative follows.
    """
    if isbox(value):
        return 1 + derivative_order(unboxed(value))
    if is_traced(value) and hasattr(value, "primal"):
        return 1 + derivative_order(value.primal)
    return int(is_torch(value) and is_active(value))
