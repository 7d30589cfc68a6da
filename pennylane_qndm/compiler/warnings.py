"""The warnings that are given before and after the circuits of a derivative run."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..chips import ASSUMED_GATE_ERROR
from ..errors import BiasWarning, FallbackWarning, QNDMWarning, UnsupportedError, VisibilityWarning
from ..options import Options
from ..protocols.estimation.estimates import Estimate
from ..protocols.fallback import Unreadable
from .plans import Plan, Served

# When to warn is a choice, and no benchmark set it: past this share of a derivative lost to the
# device's noise, and past this many times the shot noise of the automatic strength.
TOLERATED_DAMPING, TOLERATED_NOISE = 0.15, 10
# As a multiple of the noise. Up to here the error bar alone tells of it.
TOLERATED_WINDOW_BIAS = 1.5

_warned_strengths: WeakKeyDictionary[object, set[float]] = WeakKeyDictionary()


def warn_before_running(plans: Sequence[Plan], device: object = None) -> None:
    warn_of_fallback(plans)
    for plan in plans[:1]:
        warn_of_weak_coupling(plan, device)
        warn_of_unknown_routing(plan.options, plan.routing_known)
        if plan.device.noise_by_measurement:
            warnings.warn(
                "The device's noise model depends on what is measured, as with a meas_map. QNDM "
                "measures other things than the QNode does, so its result depends on the mode and "
                "need not belong to the noisy QNode. Put the noise on the gates, or apply "
                "qml.add_noise to the QNode and not to the device.",
                QNDMWarning,
                stacklevel=2,
            )


def warn_after_running(plans: Sequence[Plan]) -> None:
    warn_of_readings([e for plan in plans for copy in plan.estimates for e in copy.values()])
    noisy = [plan for plan in plans if not plan.device.noiseless or plan.options.calibrate is True]
    if noisy:
        warn_of_damping(max(map(_worst_damping, noisy)), noisy[0])


def _worst_damping(plan: Plan) -> float:
    """Return the largest fraction of a derivative lost to noise. Parts weigh by squared norm."""
    dampings: dict[Served, list[tuple[float, float]]] = defaultdict(list)
    for task, estimate in (item for copy in plan.estimates for item in copy.items()):
        rows = np.broadcast_to(estimate.damping, estimate.value.shape)
        for served, row in zip(plan.tasks[task], rows, strict=True):
            dampings[served].append((float(np.max(row)), task.norm))
    averages = []
    for parts in dampings.values():
        values, norms = np.transpose(parts)
        averages.append(np.average(values, weights=(norms / (norms.max() or 1)) ** 2 + 1e-30))
    return max(averages, default=0.0)


def warn_of_fallback(plans: Sequence[Plan]) -> None:
    measured = (inputs[0][1][0] for plan in plans for inputs in plan.tasks.values())
    listed = dict.fromkeys(x.reason for x in measured if isinstance(x, Unreadable))
    if reasons := "; ".join(listed):
        warnings.warn(
            f"Part of this derivative comes from parameter shift, not the detector: {reasons}. "
            "Set fallback=None to make this an error.",
            FallbackWarning,
            stacklevel=2,
        )


def warn_of_unknown_routing(options: Options, routing_known: bool) -> None:
    if options.max_gates is not None and not routing_known:
        warnings.warn(
            "Routing is unknown: some gates act on wires that the chip does not couple, so the "
            "compiler's swaps may pass max_gates. Put the circuit's own gates on coupled pairs, "
            "and leave synthesis at 'auto'.",
            QNDMWarning,
            stacklevel=2,
        )


def warn_of_readings(estimates: Sequence[Estimate]) -> None:
    """Raise if an estimate is not finite, and warn if the readings point to a large bias."""
    if not all(np.all(np.isfinite(estimate.value)) for estimate in estimates):
        raise UnsupportedError("The device returned NaN or infinity. Check the circuit's inputs.")
    if any(estimate.suspect for estimate in estimates):
        warnings.warn(
            "The detector's readings point to a bias well above the shot noise: the strength is "
            "too large for this state. Use estimator='bounded', or diff_method='qndm' with the "
            "default estimator, which adapts to the state.",
            BiasWarning,
            stacklevel=2,
        )
    if (ratio := max((e.window_bias for e in estimates), default=0)) > TOLERATED_WINDOW_BIAS:
        warnings.warn(
            f"The two ends of a window disagree: small_angles has left a bias of {ratio:.1f} times "
            "the shot noise or more. The error bars include it. To avoid it, set "
            "small_angles=False.",
            BiasWarning,
            stacklevel=2,
        )


def warn_of_damping(damping: float, plan: Plan) -> None:
    """Warn if noise may have spoilt a derivative. ``damping`` is the largest fraction lost."""
    if damping > TOLERATED_DAMPING:
        assumed = f"an assumed gate error of {ASSUMED_GATE_ERROR:.0%}"
        rates = assumed if plan.device.chip.gate_error is None else "its error rates"
        warnings.warn(
            f"The device's noise may have left a derivative wrong by {damping:.0%} or more, in "
            f"either direction. That is an estimate, from the visibility and {rates}. "
            f"{_remedies(plan.options)}",
            VisibilityWarning,
            stacklevel=2,
        )


def _remedies(options: Options) -> str:
    """Return advice against damping, leaving out what the user has already done."""
    cap = "Set" if options.max_gates is None else "Lower"
    remedies = [f"{cap} max_gates for shallower circuits"]
    if options.calibrate is False:
        remedies.append("leave out calibrate=False")
    if options.mode != "auto":
        remedies.append("try mode='auto'")
    return f"{', '.join(remedies)}, or shorten the circuit itself."


def warn_of_weak_coupling(plan: Plan, device: object = None) -> None:
    """Warn if a fixed ``coupling`` is far noisier than the automatic one would be.

    The warning comes once for each device and strength, since a training run would otherwise repeat
    it at every step.
    """
    if (options := plan.options).coupling == "auto":
        return
    strength, shots = abs(float(options.coupling)), {t: plan.shots(t, 0) for t in plan.tasks}
    noise = max((task.noise_with_a_rule(n) for task, n in shots.items() if n), default=0)
    if not 0 < strength * noise * TOLERATED_NOISE < 1:
        return
    warned = set() if device is None else _warned_strengths.setdefault(device, set())
    if strength not in warned:
        warned.add(strength)
        warnings.warn(
            f"coupling={options.coupling} leaves about {1 / (strength * noise):.0f} times "
            "the shot noise of coupling='auto', since the reading is divided by it. Leave the "
            "option out, or raise it.",
            QNDMWarning,
            stacklevel=2,
        )
