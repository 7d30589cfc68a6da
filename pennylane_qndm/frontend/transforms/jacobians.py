"""Reverse-mode differentiation, written once for autograd, JAX and Torch."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import autograd.extend
import numpy as np
import optree
import pennylane as qml
from autograd.builtins import SequenceBox

from ...errors import OptionError, UnsupportedError
from ...frameworks import is_traced

_WITH_GRADIENT = {"requires_grad": True}


@dataclass(frozen=True)
class Framework:
    """Differentiates functions of a tuple of arrays that return one vector."""

    name: str

    def vjp(self, function: Callable, values: tuple[Any, ...], graph: bool) -> tuple[Any, Callable]:
        """Return the value and the pullback, which can be differentiated if ``graph`` is set."""
        if self.name == "jax":
            return sys.modules["jax"].vjp(lambda *xs: function(xs), *values)
        if self.name == "torch":
            return _torch_vjp(function, values, graph)

        # Autograd warns if an output does not depend on the input, so add a zero that does.
        def tied(xs: Any) -> Any:
            return function(tuple(xs)) + 0 * qml.math.real(qml.math.sum(xs[0]))

        pullback, value = autograd.make_vjp(tied)(autograd.builtins.tuple(values))
        return value, pullback

    def rows(self, value: Any, pullback: Callable) -> list[Any]:
        """Return each argument's Jacobian, of shape (outputs, *argument's shape)."""
        basis = self.constant(np.eye(qml.math.shape(value)[0]), value)
        if self.name == "jax":
            return list(sys.modules["jax"].vmap(pullback)(basis))
        return [qml.math.stack(rows) for rows in zip(*map(pullback, basis), strict=True)]

    def jacobian(
        self, function: Callable, values: tuple[Any, ...], graph: bool = False
    ) -> list[Any]:
        return self.rows(*self.vjp(function, values, graph))

    def tapped(self, value: Any, tap: Callable[[Any], Any]) -> Any:
        """Return the value. On the way back, its cotangent is shown to ``tap``."""
        if self.name == "torch":
            value.register_hook(tap)
            return value
        if self.name == "autograd":
            return _tapped(value, tap)
        identity = sys.modules["jax"].custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, cotangent: (tap(cotangent) or cotangent,))
        return identity(value)

    def uncompiled(self) -> AbstractContextManager:
        return sys.modules["jax"].disable_jit() if self.name == "jax" else nullcontext()

    def constant(self, array: np.ndarray, like: Any) -> Any:
        if self.name == "torch":
            return like.new_tensor(array)
        return array.astype(like.dtype) if self.name == "jax" else array


_tapped = autograd.extend.primitive(lambda value, tap: value)
autograd.extend.defvjp(_tapped, lambda _, value, tap: lambda cotangent: tap(cotangent) or cotangent)


def _torch_vjp(function: Callable, values: tuple[Any, ...], graph: bool) -> tuple[Any, Callable]:
    torch = sys.modules["torch"]
    with torch.enable_grad():
        # Clone, so that the inputs are distinct even if one tensor is passed twice.
        inputs = tuple(x.clone() for x in values)
        value = function(inputs) + 0 * inputs[0].sum().real

    def pullback(cotangent: Any) -> tuple[Any, ...]:
        settings = {"retain_graph": True, "create_graph": graph, "materialize_grads": True}
        return torch.autograd.grad(value, inputs, cotangent, **settings)

    return value, pullback


def flat(arrays: Sequence[Any]) -> Any:
    return qml.math.concatenate([qml.math.reshape(x, (-1,)) for x in arrays])


def _opened(tree: Any) -> Any:
    """Autograd traces a tuple as a whole, which PennyLane would take for one leaf."""
    leaves, nesting = qml.pytrees.flatten(tree)
    opened = [_opened(tuple(x)) if isinstance(x, SequenceBox) else x for x in leaves]
    return qml.pytrees.unflatten(opened, nesting)


def leaves_of(tree: Any) -> list[Any]:
    return qml.pytrees.flatten(_opened(tree))[0]


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    leaves, nesting = qml.pytrees.flatten(_opened(tree))
    return qml.pytrees.unflatten(list(map(function, leaves)), nesting)


def side_by_side(blocks: Sequence[Any]) -> Any:
    """Join the Jacobians of several arguments into one matrix, with a row for each output."""
    rows = qml.math.shape(blocks[0])[0]
    return qml.math.concatenate([qml.math.reshape(block, (rows, -1)) for block in blocks], axis=1)


def _is_list_of_numbers(value: Any) -> bool:
    """Such a list stands for one array, as it does in SciPy."""
    return type(value) is list and all(
        _is_list_of_numbers(x) or (isinstance(x, Number | np.ndarray) and not qml.math.ndim(x))
        for x in value
    )


def arrays_of(tree: Any) -> tuple[list[Any], Any]:
    """Return the numbers and arrays in a user's pytree, and its structure."""
    arrays, structure = optree.tree_flatten(tree, is_leaf=_is_list_of_numbers)
    # A class such as a Flax or Equinox model is known only to JAX, which would sort a dict's keys.
    objects = [x for x in arrays if not _is_list_of_numbers(x)]
    if (jax := sys.modules.get("jax")) and not jax.tree_util.all_leaves(objects):
        return jax.tree.flatten(tree, _is_list_of_numbers)
    return arrays, structure


def _trainable(value: Any, framework: str) -> Any:
    """Return an array in a form that the framework can differentiate."""
    if is_traced(value):
        return value
    if (own := qml.math.get_deep_interface(value)) == framework == "torch":
        return value if value.requires_grad else value.detach().requires_grad_()
    if own == framework == "jax":
        return value
    if own in ("jax", "torch") or (array := np.asarray(value)).dtype.kind not in "biufc":
        raise UnsupportedError(
            f"This call cannot differentiate {type(value).__name__}. Pass numbers and arrays of "
            "one framework, alone or in tuples, lists and dicts."
        )
    array = array.astype(np.result_type(array, float))
    return qml.math.array(array, like=framework, **{} if framework == "jax" else _WITH_GRADIENT)


@dataclass(frozen=True)
class Call:
    """The arguments of a call to a QNode, and which of them are differentiated."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    positions: tuple[int, ...]
    framework: Framework
    values: tuple[Any, ...]
    """The arrays in the differentiated arguments, each of which may be a pytree."""
    structure: Any

    @classmethod
    def of(
        cls, args: Sequence[Any], kwargs: dict[str, Any], argnums: Sequence[int] | None = None
    ) -> Call:
        """Find the arguments to differentiate, and their framework.

        They are ``argnums`` if that is given, and otherwise those that require a gradient, as in
        PennyLane. JAX, NumPy and pytrees mark none, so there the default is the first argument.
        """
        interfaces = [qml.math.get_interface(x) for x in args]
        marked = [
            i
            for i, x in enumerate(args)
            if interfaces[i] in ("autograd", "torch") and qml.math.requires_grad(x)
        ]
        default = [0] if args and interfaces[0] in ("jax", "numpy") else []
        positions = (marked or default) if argnums is None else list(argnums)
        if any(i >= len(args) for i in positions):
            raise OptionError(
                f"argnums={positions}, but the QNode was given {len(args)} arguments."
            )
        arrays, structure = arrays_of(tuple(args[i] for i in positions))
        used = set(map(qml.math.get_interface, arrays))
        name = next((n for n in ("jax", "torch") if n in used), "autograd")
        values = tuple(_trainable(x, name) for x in arrays)
        call = cls(tuple(args), kwargs, tuple(positions), Framework(name), values, structure)
        return replace(call, args=tuple(call.args_at(values)))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(qml.math.shape(x)) for x in self.values]

    def args_at(self, values: Sequence[Any]) -> list[Any]:
        """Return all the positional arguments, with ``values`` for the differentiated ones."""
        replaced = dict(zip(self.positions, self.structure.unflatten(values), strict=True))
        return [replaced.get(i, x) for i, x in enumerate(self.args)]

    def nested(self, blocks: Sequence[Any]) -> Any:
        """Return a block for each array, in the structure of the differentiated arguments."""
        trees = self.structure.unflatten(blocks)
        return trees[0] if len(trees) == 1 else trees
