"""Presents a request to autograd, JAX or Torch as a function that has derivatives of every order.

PennyLane's own interfaces are not used for this, because they give silent zeros: past ``max_diff``,
where a cotangent is zero, and in autograd for third derivatives and Hessians of several outputs.
The autograd rule removes one finished trace from a result, where a third derivative leaves two.
"""

from functools import cache, partial
from typing import Any

import autograd.extend
import numpy as np
import pennylane as qml

from ...frameworks import is_active, is_traced
from .jax_rules import jax_function, jax_summing_function
from .requests import Request
from .weighted_sums import WeightedSums, worth_summing


def value_of(request: Request) -> Any:
    """Evaluate the request as a differentiable function, in the framework of its parameters."""
    parameters = request.opened.parameters
    interface = qml.math.get_interface(*parameters)
    if interface == "jax":
        summed = request.opened.backend.device_vjp and worth_summing(request)
        return (jax_summing_function if summed else jax_function)()(request, *parameters)
    if interface == "torch":
        return _torch_function().apply(request, *parameters)
    return _autograd_function(request, *parameters)


@autograd.extend.primitive
def _autograd_function(request: Request, *parameters: Any) -> np.ndarray:
    return request.evaluate(parameters)


def _autograd_vjp(argnums: tuple[int, ...], _: Any, args: tuple[Any, ...], __: Any) -> Any:
    """Return the pullback of a request, which evaluates the request of the next order."""
    request, *parameters = args

    live = tuple(argnum - 1 for argnum in argnums)
    weighted_sums = cache(partial(WeightedSums, request, live))

    def pullback(cotangent: Any) -> list[Any]:
        jacobian = request.jacobian(live)
        rows, sources = jacobian.by_column
        if worth_summing(request) and not any(map(is_traced, [cotangent, *parameters])):
            derivatives = weighted_sums().derivatives(parameters, cotangent)
        else:
            derivatives = _autograd_function(jacobian.request, *parameters)
        products = autograd.numpy.sum(cotangent[rows] * derivatives[sources], axis=1)
        return [products[column] for column in range(len(argnums))]

    return pullback


autograd.extend.defvjp_argnums(_autograd_function, _autograd_vjp)


@cache
def _torch_function() -> Any:
    """Return the ``torch.autograd.Function`` of a request. Torch is imported on first use."""
    import torch

    def to_numpy(tensor: Any) -> np.ndarray:
        return tensor.detach().cpu().numpy()

    def is_last_step(cotangent: Any, parameters: Any) -> bool:
        """Whether the cotangent is one plain vector, and no further derivative can follow."""
        try:
            to_numpy(cotangent)
        except RuntimeError:  # a vectorised Jacobian hides a stack of them in one tensor
            return False
        return not any(map(is_active, [cotangent, *parameters]))

    class RequestFunction(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, request: Request, *parameters: Any) -> Any:
            ctx.request = request
            ctx.sums = cache(partial(WeightedSums, request, tuple(range(len(parameters)))))
            ctx.save_for_backward(*parameters)
            ctx.save_for_forward(*parameters)
            value = request.evaluate(list(map(to_numpy, parameters)))
            return torch.as_tensor(value, device=parameters[0].device)

        @staticmethod
        def backward(ctx: Any, cotangent: Any) -> tuple[Any, ...]:
            parameters = ctx.saved_tensors
            jacobian = ctx.request.jacobian(tuple(range(len(parameters))))
            rows, sources = jacobian.by_column
            if worth_summing(ctx.request) and is_last_step(cotangent, parameters):
                summed = ctx.sums().derivatives(
                    list(map(to_numpy, parameters)), to_numpy(cotangent)
                )
                derivatives = torch.as_tensor(summed, device=cotangent.device)
            else:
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
