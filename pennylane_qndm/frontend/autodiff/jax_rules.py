"""The derivative rules of a request in JAX."""

from functools import cache, partial
from typing import Any

import numpy as np

from ...frameworks import is_traced
from ...internals import set_jax_key
from .requests import Request
from .weighted_sums import WeightedSums


@cache
def jax_function() -> Any:
    """Return ``function(request, *parameters)``, which JAX can differentiate to any order."""
    import jax

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def function(request: Request, *parameters: Any) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(float)
        key = request.opened.key
        if key is None and not any(map(is_traced, parameters)):
            return jax.numpy.asarray(request.evaluate(parameters), dtype)

        # A compiled function reuses its request, so the callback must not reuse cached answers.
        def callback(key: Any, *values: Any) -> np.ndarray:
            _restore_key(request, key)
            return request.evaluate(values, answers={}).astype(dtype)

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
        # A parameter that is an array has already raised an error or been left out by argnum, so
        # summing its tangent only gives it the shape of a scalar.
        stacked = jax.numpy.stack([jax.numpy.real(tangents[i]).sum() for i in live])
        products = stacked[columns] * function(jacobian.request, *parameters)[sources]
        return value, products.sum(axis=1).astype(value.dtype)

    function.defjvp(jvp, symbolic_zeros=True)
    return function


def _restore_key(request: Request, bits: Any) -> None:
    """Give the device the concrete value of its random key, inside a callback.

    A device that was seeded inside a traced function holds only a tracer of the key.
    """
    import jax

    if bits is not None:
        set_jax_key(request.opened.backend.device, jax.random.wrap_key_data(bits))


@cache
def jax_summing_function() -> Any:
    """Return a variant of ``jax_function()`` that measures the cotangent-weighted sum of outputs.

    Only a reverse-mode rule sees the cotangent, and defining one rules out forward mode.
    """
    import jax

    plain = jax_function()

    def product(request: Request, live: tuple[int, ...], cotangent: Any, derivatives: Any) -> Any:
        rows, sources = jax.lax.optimization_barrier(request.jacobian(live).by_column)
        return (cotangent[rows] * derivatives[sources]).sum(axis=1)

    @partial(jax.custom_jvp, nondiff_argnums=(0, 1))
    def pull_back(request: Request, live: tuple[int, ...], cotangent: Any, *parameters: Any) -> Any:
        size, key = request.jacobian(live).request.size, request.opened.key
        ndims = [np.ndim(x) for x in parameters]

        def callback(bits: Any, cotangents: Any, *values: Any) -> np.ndarray:
            """Under ``vmap`` every argument has leading axes, of size 1 if it is shared."""
            _restore_key(
                request, None if bits is None else np.reshape(bits, (-1, bits.shape[-1]))[0]
            )
            shapes = [x.shape[: x.ndim - ndim] for x, ndim in zip(values, ndims, strict=True)]
            shape = np.broadcast_shapes(cotangents.shape[:-1], *shapes)
            sums: dict[tuple, WeightedSums] = {}
            results = np.zeros((*shape, size), cotangents.dtype)
            for batch_index in np.ndindex(shape):
                # A shared argument has axes of size 1, so its index is clipped to 0 on those.
                indices = tuple(
                    tuple(np.minimum(batch_index, np.subtract(s, 1)).astype(int))
                    for s in [cotangents.shape[:-1], *shapes]
                )
                cotangent_index, value_indices = indices[0], indices[1:]
                if value_indices not in sums:
                    sums[value_indices] = WeightedSums(request, live, remember=False)
                point = [np.asarray(x)[i] for x, i in zip(values, value_indices, strict=True)]
                results[batch_index] = sums[value_indices].derivatives(
                    point, np.asarray(cotangents)[cotangent_index]
                )
            return results

        bits = None if key is None else jax.random.key_data(key)
        result = jax.ShapeDtypeStruct((size,), cotangent.dtype)
        summed = jax.pure_callback(
            callback, result, bits, cotangent, *parameters, vmap_method="expand_dims"
        )
        return product(request, live, cotangent, summed)

    @partial(pull_back.defjvp, symbolic_zeros=True)
    def _(request: Request, live: tuple[int, ...], primals: Any, tangents: Any) -> Any:
        zero = jax.custom_derivatives.SymbolicZero
        nonzero_tangents = {i: t for i, t in enumerate(tangents) if not isinstance(t, zero)}

        def unsummed_pull_back(varied: dict[int, Any]) -> Any:
            cotangent, *parameters = (varied.get(i, x) for i, x in enumerate(primals))
            return product(
                request, live, cotangent, plain(request.jacobian(live).request, *parameters)
            )

        return jax.jvp(
            unsummed_pull_back, ({i: primals[i] for i in nonzero_tangents},), (nonzero_tangents,)
        )

    @partial(jax.custom_vjp, nondiff_argnums=(0,))
    def function(request: Request, *parameters: Any) -> Any:
        return plain(request, *parameters)

    def forward(request: Request, *primals: Any) -> tuple[Any, Any]:
        values = [x.value for x in primals]
        # The indices are stored as the keys of a dict, which JAX keeps static in a residual.
        live = dict.fromkeys(i for i, x in enumerate(primals) if x.perturbed)
        return plain(request, *values), (values, live)

    def backward(request: Request, residuals: Any, cotangent: Any) -> tuple[Any, ...]:
        values, live = residuals
        if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(values)
        gradients = dict(
            zip(live, pull_back(request, tuple(live), cotangent, *values), strict=True)
        )
        return tuple(
            jax.numpy.full_like(x, gradients[i]) if i in live else None
            for i, x in enumerate(values)
        )

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function
