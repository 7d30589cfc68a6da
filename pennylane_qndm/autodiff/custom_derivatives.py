"""Presents a request to autograd, JAX or Torch as a function that has derivatives of every order.

PennyLane's own interfaces are not used for this, because they give silent zeros: past ``max_diff``,
where a cotangent is zero, and in autograd for third derivatives and Hessians of several outputs.
"""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import autograd.extend
import numpy as np
import pennylane as qml

from ..frameworks import is_traced
from ..internals import set_jax_key
from .requests import Request


def value_of(request: Request) -> Any:
    """The request's value, in the framework of its parameters."""
    parameters = request.opened.parameters
    interface = qml.math.get_interface(*parameters)
    if interface == "jax":
        return _jax_function()(request, *parameters)
    if interface == "torch":
        return _torch_function().apply(request, *parameters)
    return _autograd_function(request, *parameters)


@autograd.extend.primitive
def _autograd_function(request: Request, *parameters: Any) -> np.ndarray:
    return request.evaluate(parameters)


def _autograd_vjp(argnums: tuple[int, ...], _: Any, args: tuple[Any, ...], __: Any) -> Any:
    request, *parameters = args

    def pullback(cotangent: Any) -> list[Any]:
        jacobian = request.jacobian(tuple(argnum - 1 for argnum in argnums))
        rows, sources = jacobian.by_column
        derivatives = _autograd_function(jacobian.request, *parameters)
        products = autograd.numpy.sum(cotangent[rows] * derivatives[sources], axis=1)
        return [products[column] for column in range(len(argnums))]

    return pullback


autograd.extend.defvjp_argnums(_autograd_function, _autograd_vjp)


@cache
def _torch_function() -> Any:
    import torch

    class RequestFunction(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, request: Request, *parameters: Any) -> Any:
            ctx.request = request
            ctx.save_for_backward(*parameters)
            ctx.save_for_forward(*parameters)
            value = request.evaluate([x.detach().cpu().numpy() for x in parameters])
            return torch.as_tensor(value, device=parameters[0].device)

        @staticmethod
        def backward(ctx: Any, cotangent: Any) -> tuple[Any, ...]:
            parameters = ctx.saved_tensors
            jacobian = ctx.request.jacobian(tuple(range(len(parameters))))
            rows, sources = jacobian.by_column
            derivatives = RequestFunction.apply(jacobian.request, *parameters)
            products = (cotangent[rows] * derivatives[sources]).sum(dim=1)
            return None, *(
                product.to(x.dtype).expand(x.shape)
                for product, x in zip(products, parameters, strict=True)
            )

        @staticmethod
        def jvp(ctx: Any, _: None, *tangents: Any) -> Any:
            parameters = ctx.saved_tensors
            jacobian = ctx.request.jacobian(tuple(range(len(parameters))))
            columns, sources = jacobian.by_row
            derivatives = RequestFunction.apply(jacobian.request, *parameters)
            stacked = torch.stack([tangent.sum() for tangent in tangents])
            return (stacked[columns] * derivatives[sources]).sum(dim=1)

    return RequestFunction


@cache
def _jax_function() -> Any:
    import jax

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def function(request: Request, *parameters: Any) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(float)
        key = request.opened.key
        if key is None and not any(map(is_traced, parameters)):
            return jax.numpy.asarray(request.evaluate(parameters), dtype)

        # A compiled function keeps its request, and must run afresh at every call.
        def callback(key: Any, *values: Any) -> np.ndarray:
            if key is not None:  # the device holds only its tracer
                set_jax_key(request.opened.backend.device, jax.random.wrap_key_data(key))
            return request.evaluate(values, remember=False).astype(dtype)

        bits = None if key is None else jax.random.key_data(key)
        result = jax.ShapeDtypeStruct((request.size,), dtype)
        return jax.pure_callback(callback, result, bits, *parameters, vmap_method="sequential")

    def jvp(request: Request, parameters: Any, tangents: Any) -> tuple[Any, Any]:
        zero = jax.custom_derivatives.SymbolicZero
        live = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, zero))
        jacobian = request.jacobian(live)
        # XLA miscompiles the transposed gathers if it can fold them into constants.
        columns, sources = jax.lax.optimization_barrier(jacobian.by_row)
        value = function(request, *parameters)
        # An array among the parameters has been refused, or left out by argnum.
        stacked = jax.numpy.stack([jax.numpy.real(tangents[i]).sum() for i in live])
        products = stacked[columns] * function(jacobian.request, *parameters)[sources]
        return value, products.sum(axis=1).astype(value.dtype)

    function.defjvp(jvp, symbolic_zeros=True)
    return function
