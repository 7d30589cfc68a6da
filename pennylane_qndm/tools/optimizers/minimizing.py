"""Trains a cost on a total of shots."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pennylane as qml
from scipy.optimize import OptimizeResult

from ...devices.meter import Meter, OutOfShotsError
from ...errors import OptionError, QNDMWarning, UnsupportedError
from ...options import Options, QNDMOptions, parse_count
from ...progress import Progress
from .descent import FEWEST_STEPS, Descent
from .priced_costs import PricedCost

# The last value's share of the shots. It raises the noise of the training by half as much.
VALUE_SHARE = 0.05
# A device that needs equal shots rounds them, so a price can be off by a few.
_MARGIN = 1.02


@dataclass(frozen=True)
class Step:
    """One step of ``minimize``. Its arrays have the shape of ``x0``."""

    x: Any
    """The best point after this step."""
    gradient: np.ndarray
    """The gradient that the step measured, at a trial point near the previous best."""
    standard_error: np.ndarray
    """That of the gradient. For a loss, it takes the QNodes' outputs as exact."""
    budget: int
    shots: int
    """All that the run has spent so far."""


class MinimizeResult(OptimizeResult):
    """A SciPy result.

    Attributes:
        x: The best point, in the shape and the framework of ``x0``.
        fun: The cost, measured afresh at ``x``. It is NaN if the run was cut short.
        standard_error: That of ``fun``.
        shots: All that were spent, including those of a job that failed.
        circuits: Likewise.
        history: A ``Step`` for each of the ``nit`` steps.
        success: False if an interrupt or an error cut the run short. That is then in ``error``.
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
            lengths = [np.linalg.norm(getattr(step, name)) for step in self.history]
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
    tolerance: float | None = None,
    callback: Callable[[Step], Any] | None = None,
    **options: Unpack[QNDMOptions],
) -> MinimizeResult:
    """Find a local minimum with a total of shots, choosing the budgets and the steps on the way.

    It descends on QNDM's gradient with momentum, and answers with an average of its last points.
    A twentieth of the shots measures the cost there. An interrupt or a failed job ends the run with
    a warning and a result. Pass that result as ``x0`` to go on from where it stopped.

    Args:
        cost: A QNode, or a function that calls QNodes in its own thread, that returns one number.
            The QNodes' shots and budgets are ignored, and they are not changed.
        x0: The first argument of ``cost``, as one array of NumPy, autograd, JAX or Torch. Or an
            earlier result, whose shots then count towards the total.
        total_shots: The most shots to spend, on everything.
        args: Further arguments of ``cost``, which are not trained.
        tolerance: Stop early once no more than this is likely to be gained, in the cost's units.
        callback: It is given each ``Step``, and may raise ``StopIteration`` to end the training.
        **options: The options of QNDM, over any that a QNode or its device has. Here the defaults
            are ``mode="auto"`` and, in the modes that can use it, ``small_angles=True``.

    Returns:
        A ``MinimizeResult``, with ``x``, ``fun``, ``standard_error``, ``shots``, ``circuits``,
        ``history`` and ``plot()``.

    Raises:
        OptionError: If an option cannot work, or the total is too small. No shot is spent then.
        UnsupportedError: If the cost is not one number, differs from call to call, or cannot be
            differentiated, or ``x0`` is not one array of real numbers.

    Example:
        >>> @qml.qnode(qml.device("default.qubit", seed=1))
        ... def cost(x):
        ...     qml.RX(x, 0)
        ...     return qml.expval(qml.Z(0))
        >>> result = minimize(cost, 2.0, total_shots=10_000)
        >>> print(f"{result.fun:.2f} at {result.x:.1f}")
        -1.00 at 3.1
    """
    total = parse_count("total_shots", total_shots, 1)
    earlier = x0 if isinstance(x0, MinimizeResult) else None
    _check_settings(cost, args, tolerance, callback, dict(options))
    priced = PricedCost(cost, _checked_start(earlier.x if earlier else x0), args, dict(options))
    run = _Run(priced, total, earlier)
    try:
        with Progress("minimize", "shots", priced.wants_progress) as progress:
            message = run.train(tolerance or 0.0, callback, progress)
            return run.result(message, *run.last_value())
    except (Exception, KeyboardInterrupt) as error:
        if not run.meter.shots:
            raise
        message = f"Cut short by {error!r}. To go on, pass this result as x0."
        warnings.warn(f"minimize has no last value. {message}", QNDMWarning, stacklevel=2)
        return run.result(message, error=error)


def _check_settings(
    cost: Any, args: Any, tolerance: Any, callback: Any, options: dict[str, Any]
) -> None:
    if named := options.keys() & {"budget", "forward_budget", "shots"}:
        raise OptionError(f"minimize sets its own budgets from total_shots. Remove {min(named)}.")
    Options.parse(options, complete=False)
    if not (tolerance is None or (isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf)):
        raise OptionError(f"tolerance must be a positive number or None, not {tolerance!r}.")
    if not callable(cost) or not (callback is None or callable(callback)):
        raise OptionError("cost and callback must be functions. Pass them without calling them.")
    if not isinstance(args, tuple | list):
        raise OptionError("args must be a tuple. For one further argument, write args=(data,).")


def _checked_start(x0: Any) -> Any:
    try:
        x0 = x0 if hasattr(x0, "shape") else np.array(x0)
        numbers = np.asarray(qml.math.to_numpy(qml.math.detach(x0)))
    except (ValueError, TypeError, RuntimeError):  # ragged, or traced
        numbers = np.array([])
    if not (numbers.size and numbers.dtype.kind in "fiu" and np.isfinite(numbers).all()):
        raise UnsupportedError(
            "x0 must be one array of finite real numbers, outside any autodiff or jit. Join "
            "several arrays into one, and split it in the cost."
        )
    return x0


class _Run:
    """The state of one call: its descent, its history and its bill."""

    def __init__(self, cost: PricedCost, total: int, earlier: MinimizeResult | None) -> None:
        self._cost, self._total = cost, total
        self._least_value = math.ceil(_MARGIN * cost.least_value)
        self.meter = Meter(total - self._least_value)
        self._history: list[Step] = []
        self._descent = Descent(cost.start, cost.scales, cost.least_budget, cost.is_bare)
        if earlier:
            self.meter.shots, self.meter.circuits = earlier.shots, earlier.circuits
            self._history, self._descent = list(earlier.history), copy.deepcopy(earlier.descent)
        if earlier and not earlier.success:
            self.meter.prepaid = earlier.shots - (self._history[-1].shots if self._history else 0)
        steps = 0 if earlier else math.ceil(_MARGIN * FEWEST_STEPS * cost.least_step)
        if total < (least := self.meter.shots + steps + self._least_value):
            raise OptionError(
                f"total_shots={total:,} is too small for this cost. The least that would do is "
                f"total_shots={least:,}, and a precise answer takes many times that."
            )

    def train(self, tolerance: float, callback: Callable | None, progress: Progress) -> str:
        """Take steps until there is a reason to stop, and return that reason."""
        descent, meter = self._descent, self.meter
        end = min(meter.limit, (1 - VALUE_SHARE) * self._total)
        price = max(self._cost.least_step, 1) / self._cost.least_budget
        progress.start(self._total)
        progress.advance(meter.shots / self._total)
        while budget := descent.next_budget((end - meter.shots) / price, tolerance):
            before, prepaid = meter.shots, meter.prepaid
            try:
                self._step(budget)
            except OutOfShotsError:
                break
            # A step can be free, where the circuit shows that the gradient is zero.
            price = (meter.shots - before + prepaid - meter.prepaid) / budget
            meter.prepaid = 0
            progress.advance((meter.shots - before) / self._total)
            try:
                if callback:
                    callback(self._history[-1])
            except StopIteration:
                return "The callback stopped the training."
            if not price:
                return "No measurement can change the gradient."
            if tolerance and descent.likely_gain() < tolerance:
                return "No more than the tolerance is likely to be gained."
        return "The shots are spent."

    def _step(self, budget: int) -> None:
        found = self._cost.gradient(self._descent.point, budget, self.meter)
        gradient, errors = found.value, found.standard_error
        if not np.isfinite([gradient, errors]).all():
            raise UnsupportedError(
                "The cost's gradient holds NaN or infinity. A sampled output can be exactly 0 or "
                "±1, so keep it away from where a logarithm or a root fails."
            )
        self._descent.tell(gradient, found.scatter)
        x = self._cost.shaped(self._descent.answer())
        shape = qml.math.shape(x)
        step = Step(x, gradient.reshape(shape), errors.reshape(shape), budget, self.meter.shots)
        self._history.append(step)

    def last_value(self) -> tuple[float, float]:
        x, spent = self._descent.answer(), self.meter.shots
        shots = min(self._total - spent, spent * VALUE_SHARE / (1 - VALUE_SHARE))
        self.meter.limit = self._total
        return self._cost.value(x, self._cost.value_budget(x, shots / _MARGIN), self.meter)

    def result(
        self,
        message: str,
        fun: float = math.nan,
        standard_error: float = math.nan,
        error: BaseException | None = None,
    ) -> MinimizeResult:
        return MinimizeResult(
            x=self._cost.shaped(self._descent.answer()),
            fun=fun,
            standard_error=standard_error,
            shots=self.meter.shots,
            circuits=self.meter.circuits,
            nit=len(self._history),
            history=self._history,
            success=error is None,
            message=message,
            error=error,
            descent=self._descent,
        )
