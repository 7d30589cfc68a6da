"""Trains a cost on a total of shots."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Unpack

import numpy as np
import pennylane as qml
from scipy.optimize import OptimizeResult

from ...errors import OptionError, QNDMWarning, UnsupportedError
from ...frontend.transforms.jacobians import arrays_of
from ...options import Options, QNDMOptions, parse_count
from ...progress import Progress
from ..precision import check_positive
from .priced_costs import PricedCost
from .runs import Run, Step

# The last is SciPy's own status for it.
_FINISHED, _CUT_SHORT, _NOT_FINITE, _STOPPED_BY_THE_CALLBACK = 0, 1, 2, 99


class MinimizeResult(OptimizeResult):
    """A SciPy result.

    Attributes:
        x: The best point, in the structure and the framework of ``x0``.
        fun: The cost, measured afresh at ``x``. With ``batches`` it estimates the mean over all
            of them, from as many as its shots pay for. It is NaN if the run was cut short.
        standard_error: That of ``fun``.
        jac: The mean of the last gradients, which were measured near ``x``.
        shots: All that were spent, including those of a job that failed.
        circuits: Likewise.
        history: A ``Step`` for each of the ``nit`` steps.
        nfev: How often the cost was measured.
        njev: How often its gradient was.
        status: 0 at a normal end, 1 if the run was cut short, 2 if no gradient or no last value
            was finite, and 99 if the callback stopped it.
        success: False if the status is 1 or 2. What cut the run short is in ``error``.
        message: Why the run ended.
    """

    def __repr__(self) -> str:
        shown = "message", "success", "fun", "standard_error", "x", "nit", "shots", "circuits"
        return repr(OptimizeResult({name: self[name] for name in shown}))

    def plot(self, ax: Any = None) -> Any:
        """Draw the length of each step's gradient, and of its error, against the shots spent.

        Args:
            ax: Matplotlib axes. By default, new ones.

        Returns:
            The axes.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        shots = [step.shots for step in self.history]
        for name, style in ("gradient", ".-"), ("standard_error", "--"):
            lengths = [np.linalg.norm(_numbers(getattr(step, name))) for step in self.history]
            ax.loglog(shots, lengths, style, label=name.replace("_", " "))
        title = f"Last value: {self.fun:.5g} ± {self.standard_error:.2g}"
        ax.set(xlabel="shots spent", ylabel="length", title=title)
        ax.legend()
        return ax


def minimize(
    cost: Callable,
    x0: Any,
    *,
    total_shots: int,
    args: Sequence[Any] = (),
    batches: Sequence[Any] | None = None,
    tolerance: float | None = None,
    precision: float | None = None,
    callback: Callable[..., Any] | None = None,
    **options: Unpack[QNDMOptions],
) -> MinimizeResult:
    """Find a local minimum with a total of shots, choosing the budgets and the steps on the way.

    It descends on QNDM's gradient with momentum, and answers with an average of its last points.
    A twentieth of the shots measures the cost there. An interrupt or a failed job ends the run with
    a warning and a result. Any other error is raised, with that result as its attribute ``result``.
    Pass the result as ``x0`` to go on from where it stopped.

    Args:
        cost: A QNode, or a function that calls QNodes in its own thread, that returns one number.
            The QNodes' shots and budgets are ignored, and they are not changed.
        x0: The first argument of ``cost``: numbers and arrays of NumPy, autograd, JAX or Torch,
            alone or in tuples, lists and dicts. A list of numbers counts as one array. Or an
            earlier result: of the same cost, its shots count towards the total, and of another
            it gives only the starting point.
        total_shots: The most shots to spend, on everything.
        args: Further arguments of ``cost``, which are not trained.
        batches: Mini-batches. Each step passes the next as the last argument, going round again.
        tolerance: Stop early once probes confirm that about this much is left to gain, in the
            cost's units.
        precision: Keep back the shots that ``fun`` needs for this standard error.
        callback: It is given each ``Step``, and may raise ``StopIteration`` to end the training.
            If its one parameter is named ``intermediate_result``, it is given ``x`` and ``fun`` as
            by SciPy, and each step pays for that value.
        **options: The options of QNDM, over any that a QNode or its device has. Here the defaults
            are ``mode="auto"`` and, in the modes that can use it, ``small_angles=True``.

    Returns:
        A ``MinimizeResult``, with ``x``, ``fun``, ``standard_error``, ``shots``, ``circuits``,
        ``history`` and ``plot()``.

    Raises:
        OptionError: If an option cannot work, the total is too small, or the precision is out of
            reach.
        UnsupportedError: If the cost is not one number, differs from call to call, or cannot be
            differentiated, or ``x0`` holds anything but real numbers.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = minimize(cost, 2.0, total_shots=10_000)
        >>> print(f"{result.fun:.2f} at {result.x / qml.numpy.pi:.1f} π")
        -1.00 at 1.0 π
    """
    total = parse_count("total_shots", total_shots, 1)
    earlier = x0 if isinstance(x0, MinimizeResult) else None
    _check_settings(cost, args, batches, callback, dict(options))
    check_positive("tolerance", tolerance)
    check_positive("precision", precision)
    _check_start(x0 := earlier.x if earlier else x0)
    priced = PricedCost(cost, x0, args, dict(options), () if batches is None else batches)
    state: Any = copy.deepcopy(earlier.get("state")) if earlier else None
    is_same = state and len(state.start) == len(priced.start)
    is_same = is_same and state.fingerprint == priced.fingerprint(state.start)
    run = Run(priced, total, state if is_same else None, tolerance or 0.0, precision)
    try:
        return _finished(run, priced, callback)
    except BaseException as error:
        if not run.meter.shots:
            raise
        message = f"Cut short by {error!r}. To go on, pass this result as x0."
        result = _result(run, priced, _CUT_SHORT, message, error=error)
        has_failed = run.meter.is_running and isinstance(error, Exception)
        if has_failed or isinstance(error, KeyboardInterrupt):
            warnings.warn(f"minimize has no last value. {message}", QNDMWarning, stacklevel=2)
            return result
        vars(error)["result"] = result
        error.add_note("The steps so far are in this error's result. To go on, pass that as x0.")
        raise


def _check_settings(
    cost: Any, args: Any, batches: Any, callback: Any, options: dict[str, Any]
) -> None:
    if named := options.keys() & {"budget", "forward_budget", "shots"}:
        raise OptionError(f"minimize sets its own budgets from total_shots. Remove {min(named)}.")
    Options.parse(options, complete=False)
    if not callable(cost) or not (callback is None or callable(callback)):
        raise OptionError("cost and callback must be functions. Pass them without calling them.")
    if not isinstance(args, tuple | list):
        raise OptionError("args must be a tuple. For one further argument, write args=(data,).")
    is_sequence = hasattr(batches, "__getitem__") and not isinstance(batches, dict | str)
    if batches is not None and not (is_sequence and hasattr(batches, "__len__") and len(batches)):
        raise OptionError("batches must be a sequence that is not empty. Pass list(batches).")


def _numbers(tree: Any) -> np.ndarray:
    arrays = (x if isinstance(x, list) else qml.math.detach(x) for x in arrays_of(tree)[0])
    return np.hstack([np.ravel(qml.math.to_numpy(x)) for x in arrays])


def _check_start(x0: Any) -> None:
    try:
        numbers = _numbers(x0)
    except (ValueError, TypeError, RuntimeError):  # ragged, empty or traced
        numbers = np.array([])
    if not (numbers.size and numbers.dtype.kind in "fiu" and np.isfinite(numbers).all()):
        raise UnsupportedError(
            "x0 must hold finite real numbers, outside any autodiff or jit: arrays, or tuples, "
            "lists and dicts of them. A list of numbers must make one array."
        )


def _finished(run: Run, cost: PricedCost, callback: Callable | None) -> MinimizeResult:
    is_scipys = False
    with suppress(ValueError):  # a built-in function may have no signature
        is_scipys = [*inspect.signature(callback or len).parameters] == ["intermediate_result"]

    def after_a_step(step: Step) -> None:
        if callback and is_scipys:
            found = run.value(max(step.budget, cost.least_forward), len(run.state.history) - 1)
            values = {"fun": found.value[0], "standard_error": found.standard_error[0]}
            callback(intermediate_result=OptimizeResult(x=step.x, shots=run.meter.shots, **values))
        elif callback:
            callback(step)

    with Progress("minimize", "shots", cost.wants_progress) as progress:
        try:
            status, message = _FINISHED, run.train(after_a_step, progress)
        except StopIteration:
            status, message = _STOPPED_BY_THE_CALLBACK, "The callback stopped the training."
        found = run.last_value()
    if not (np.isfinite(found.value).all() and (run.state.history or not run.state.gradients)):
        status = _NOT_FINITE
        message = (
            "The cost or its gradient is NaN or infinite. A sampled output can be exactly 0 or ±1, "
            "so keep it away from where a logarithm or a root fails."
        )
    return _result(
        run, cost, status, message, float(found.value[0]), float(found.standard_error[0])
    )


def _result(
    run: Run,
    cost: PricedCost,
    status: int,
    message: str,
    fun: float = math.nan,
    standard_error: float = math.nan,
    error: BaseException | None = None,
) -> MinimizeResult:
    state, descent = run.state, run.state.descent
    gradient = descent.settled()[1] if len(descent.budgets) else np.nan * cost.start
    return MinimizeResult(
        x=cost.shaped(descent.answer()),
        fun=fun,
        standard_error=standard_error,
        jac=cost.shaped(gradient, as_given=False),
        shots=run.meter.shots,
        circuits=run.meter.circuits,
        nit=len(state.history),
        nfev=state.values,
        njev=state.gradients,
        history=state.history,
        status=status,
        success=status not in (_CUT_SHORT, _NOT_FINITE),
        message=message,
        error=error,
        state=state,
    )
