"""Newton's method, which PennyLane lacks."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from scipy.optimize import brentq

from ...errors import OptionError, UnsupportedError
from ...frontend.autodiff.backend import Selection
from ...frontend.transforms.jacobians import Call
from ...frontend.transforms.through_costs import CostDerivatives
from ...frontend.transforms.tracing import SeveralCircuitsError, Traced, uses_qndm, with_qndm
from ...protocols.estimation.estimates import noise_norm
from .hessian_guard import REMEDY, gives_hessian, guarded

# Curvatures below this share of the largest are taken for zero.
_FLAT = 1e-6
# Noise of this norm can make curvatures of about the same size out of nothing. Those below this
# multiple of it are not believed. Set by the benchmark "training".
_BELIEVED_ABOVE = 2.5


class NewtonOptimizer:
    """Newton's method for a cost of ``pennylane.numpy`` arrays, made to descend on any Hessian.

    It replaces each eigenvalue of the Hessian by its absolute value, so that it moves away from
    saddle points, and damps a step that would be longer than ``max_step``. If the cost does not
    fall, it tries again with a quarter of the length.

    With shots and QNDM, it knows the Hessian's noise. An eigenvalue within that noise is replaced
    by the largest, so that the step along it is one of cautious gradient descent. A sampled cost
    is checked only once, and if it has not fallen, the shorter step is taken.

    Given a QNode of another method, it raises the ``max_diff`` itself, or says what to set. Given a
    function, it refuses as soon as that differentiates a QNode which gives no Hessian, since
    PennyLane would leave that curvature out without a word.

    Args:
        stepsize: The share of the Newton step to take.
        diagonal: Whether to use only the Hessian's diagonal, as the paper does. On a QNDM QNode
            only the entries that the diagonal needs are then measured.
        max_step: The longest step, as a Euclidean length over all parameters.
        retries: How often a step may be shortened. Each try evaluates the cost once. If none lowers
            it, the parameters stay as they are. With zero, the step is taken unchecked.

    Raises:
        OptionError: If ``stepsize``, ``max_step`` or ``retries`` is out of range.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", wires=1), diff_method="qndm")
        ... def cost(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> x = qml.numpy.array(2.5)
        >>> for _ in range(3):
        ...     x = NewtonOptimizer().step(cost, x)
        >>> print(f"{x:.6f}")
        3.141593
    """

    def __init__(
        self,
        stepsize: float = 1.0,
        *,
        diagonal: bool = False,
        max_step: float = 1.0,
        retries: int = 4,
    ) -> None:
        if not (0 < stepsize < math.inf and 0 < max_step < math.inf and retries >= 0):
            raise OptionError("stepsize and max_step must be positive and finite, and retries ≥ 0.")
        self.stepsize = stepsize
        self.diagonal = diagonal
        self.max_step = max_step
        self.retries = retries

    def step(self, objective_fn: Callable, *args: Any, **kwargs: Any) -> Any:
        """Take one step. It is ``step_and_cost`` without the cost.

        Returns:
            The new arguments: a list of them, or the only one.
        """
        return self.step_and_cost(objective_fn, *args, **kwargs)[0]

    def step_and_cost(self, objective_fn: Callable, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """Take one step.

        Args:
            objective_fn: A QNode, or a function that calls QNodes and returns one number.
            *args: Its arguments. Those with ``requires_grad=True`` are trained.
            **kwargs: Its keyword arguments.

        Returns:
            The new arguments, and the cost before the step.

        Raises:
            OptionError: If ``grad_fn`` is given.
            UnsupportedError: If nothing is trainable, the cost is not one finite number, or a
                QNode's ``diff_method`` gives no Hessian.
        """
        if kwargs.pop("grad_fn", None) is not None:
            raise OptionError("NewtonOptimizer differentiates the cost itself. Leave grad_fn out.")
        trainable = [
            i for i, x in enumerate(args) if isinstance(x, qml.numpy.tensor) and x.requires_grad
        ]
        if not trainable:
            raise UnsupportedError(
                "NewtonOptimizer found nothing to train. Pass pennylane.numpy arrays with "
                "requires_grad=True."
            )
        call = Call.of(args, kwargs, trainable)
        found = _derivatives(objective_fn, call, self.diagonal)
        cost, gradient, hessian = qml.numpy.array(found.value), found.gradient, found.hessian
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            raise UnsupportedError("The cost's derivatives hold NaN or infinity. Check its inputs.")
        if not isinstance(objective_fn, qml.QNode) and gradient.any() and not hessian.any():
            raise UnsupportedError(f"The cost's Hessian is exactly zero. {REMEDY}")
        errors = found.errors(2).scatter.reshape(hessian.shape)
        noise = noise_norm(errors * np.eye(len(errors)) if self.diagonal else errors)
        curvatures, axes = believed_curvatures(hessian, noise, self.diagonal)
        checks = min(self.retries, 1) if noise else self.retries + bool(self.retries)
        radius, new = self.max_step, list(args)
        for attempt in range(self.retries + 1):
            move = self.stepsize * axes @ damped_move(axes.T @ gradient, curvatures, radius)
            trial = call.args_at(_moved(call.values, move))
            if attempt >= checks or objective_fn(*trial, **kwargs) <= cost + 1e-14 * abs(cost):
                new = trial
                break
            radius = float(np.linalg.norm(move)) / self.stepsize / 4
        return new[0] if len(new) == 1 else new, cost


def _derivatives(objective: Callable, call: Call, diagonal: bool) -> CostDerivatives:
    """The cost, its gradient and its Hessian, from one pass that shares their circuits."""
    left_out: frozenset[tuple[int, ...]] = frozenset()
    if not isinstance(objective, qml.QNode):
        objective = guarded(objective)
    elif uses_qndm(objective):
        left_out = _off_diagonal(objective, call) if diagonal else left_out
    elif gives_hessian(objective, 2):
        qnode: qml.QNode = copy.copy(objective)
        qnode.execute_kwargs["max_diff"] = max(qnode.execute_kwargs["max_diff"], 2)
        objective = qnode
    else:
        raise UnsupportedError(f"This QNode's diff_method gives no Hessian. {REMEDY}")

    def prepare(qnode: qml.QNode, selection: Selection) -> qml.QNode:
        return with_qndm(qnode, {}, selection) if uses_qndm(qnode) else qnode

    return CostDerivatives(objective, call, prepare, Selection(left_out=left_out), order=2)


def _off_diagonal(qnode: qml.QNode, call: Call) -> frozenset[tuple[int, ...]]:
    """The pairs of gate parameters that the Hessian's diagonal does not need."""
    try:
        return Traced(qnode, call).pairs_apart(whole_arguments=False)
    except SeveralCircuitsError:
        return frozenset()


def believed_curvatures(
    hessian: np.ndarray, noise: float, diagonal: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's eigenvalues and axes. One that noise of this norm could explain is replaced."""
    if diagonal:
        curvatures, axes = np.diag(hessian), np.eye(len(hessian))
    else:
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    sizes, least = np.abs(curvatures), _BELIEVED_ABOVE * noise
    return np.where(sizes >= least, curvatures, max(sizes.max(), least)), axes


def damped_move(slopes: np.ndarray, curvatures: np.ndarray, radius: float) -> np.ndarray:
    """The step along each axis of the Hessian."""
    scale = max(np.abs(curvatures).max(), np.abs(slopes).max())
    if scale == 0 or radius == 0:
        return np.zeros_like(slopes)
    slopes, curvatures = slopes / scale, curvatures / scale
    if np.abs(slopes).max() < _FLAT and curvatures.min() < -math.sqrt(_FLAT):  # atop a saddle
        return radius * np.eye(len(slopes))[np.argmin(curvatures)]
    sizes = np.maximum(np.abs(curvatures), _FLAT)

    def excess(damping: float) -> float:
        return float(np.linalg.norm(slopes / (sizes + damping))) - radius

    damping = brentq(excess, 0, 2 * np.linalg.norm(slopes) / radius) if excess(0) > 0 else 0
    return -slopes / (sizes + damping)


def _moved(values: Sequence[Any], move: np.ndarray) -> list[Any]:
    parts = np.split(move, np.cumsum([np.size(x) for x in values])[:-1])
    return [
        qml.numpy.array(x + part.reshape(np.shape(x)))
        for x, part in zip(values, parts, strict=True)
    ]
