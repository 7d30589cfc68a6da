"""Holds a plan to what the device takes: gates in a circuit, and shots for one."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from ..devices.description import DeviceInfo
from ..errors import OptionError, SizeLimitError
from ..options import Options
from ..protocols.tasks import Task

_STEPS_IN_A_BUDGET = 100
MAX_SIMULATED_SHOTS = 4_000_000_000
# Outside this range, a plan is checked before its forward pass is paid for.
ORDINARY_BUDGETS = range(100, 10**7)


def as_used(device: DeviceInfo, options: Options, shots: int | None) -> DeviceInfo:
    """The device's description, narrowed by the options and by the least budget."""
    (least, most), (low, high) = device.shots_range, options.shots_range or device.shots_range
    if max(least, low) > min(most, high):
        raise OptionError(
            f"shots_range={options.shots_range} lies outside what {device.name} takes, which is "
            f"{device.shots_range}. Leave the option out."
        )
    limits = max(least, low), min(most, high)
    noiseless = device.noiseless or (device.pure_states and not shots)
    if device.jobs_in_a_batch and shots:
        step = min(max(limits[0], shots // _STEPS_IN_A_BUDGET), limits[1])
        # Any multiples of the step will do, since repeating circuits evens them out afterwards.
        device, limits = replace(device, shot_step=step, even_shots=False), (step, limits[1])
    chip = device.chip
    if options.connectivity is not None:
        chip = replace(chip, pairs=options.connectivity, routing_known=True)
        chip = chip if device.can_widen else chip.on(device.wires or ())
    elif options.synthesis not in ("auto", "network") and chip.pairs is not None:
        # The device's compiler routes these syntheses better than bridges would.
        chip = replace(chip, pairs=None, routing_known=False)
    if options.gate_error is not None:
        chip = replace(chip, gate_error=options.gate_error)
        noiseless = noiseless and not options.gate_error
    if noiseless:
        chip = replace(chip, gate_error=0.0, readout_error=0.0)
    return replace(device, shots_range=limits, noiseless=noiseless, chip=chip)


class GateLimitError(OptionError):
    """``max_gates`` cannot be met."""

    def __init__(self, options: Options, least: int = 0, order: int = 1) -> None:
        super().__init__(options, least, order)  # so that it can be pickled
        self.least = least

    def __str__(self) -> str:
        options, least, order = self.args
        return (
            f"max_gates={options.max_gates} cannot be met with mode={options.mode!r}, even with "
            f"one term in each circuit. The least that can is max_gates={least}, for derivatives "
            f"of order {order}. Higher orders need more."
        )


def check_gates(tasks: Iterable[Task], options: Options, order: int) -> None:
    if options.max_gates is not None:
        deepest = max((task.two_qubit_gates() for task in tasks), default=0)
        if deepest > options.max_gates:
            raise GateLimitError(options, deepest, order)


def check_budget(needed: float, options: Options) -> None:
    """``needed`` is the least budget that gives a shot to every circuit of each derivative."""
    if options.budget is not None and needed > options.budget + 1e-6:
        raise OptionError(
            f"budget={options.budget} leaves some circuits of a derivative without shots: it is "
            f"cut into blocks, or takes several readings. Raise budget to {math.ceil(needed)}."
        )


def check_simulated_shots(shots: int | None, device: DeviceInfo) -> None:
    if device.own_simulator and (shots or 0) > MAX_SIMULATED_SHOTS:
        raise SizeLimitError(
            f"A derivative, or a slice of them, would take {shots:,} shots; the limit on a "
            f"simulator is {MAX_SIMULATED_SHOTS:,}. Lower budget, or leave out shots and budget "
            "for exact derivatives."
        )


def check_shots(task: Task, shots: int | None, options: Options, device: DeviceInfo) -> None:
    least = device.shots_range[0]
    needed = max(task.useful_shots if options.calibrate is True else task.least_shots, least)
    if shots is not None and least > 1 and shots < needed:
        raise OptionError(
            f"A circuit needs at least {least} shots (shots_range), but a derivative, or a part of "
            f"one, has {shots} where it needs {needed}. Raise shots, or budget."
        )
