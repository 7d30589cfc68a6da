"""Checks a plan against the limits on a circuit's two-qubit gates and on its shots."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

from ..devices.description import DeviceInfo
from ..errors import OptionError, SizeLimitError
from ..options import Options
from ..protocols.tasks import Task

MAX_SIMULATED_SHOTS = 4_000_000_000
# A budget outside this range may be refused, so the plan is checked before the forward pass runs.
ORDINARY_BUDGETS = range(100, 10**7)


def as_used(device: DeviceInfo, options: Options, shots: int | None) -> DeviceInfo:
    """Return the device's description, adjusted for the options and the smallest budget."""
    device_min, device_max = device.shots_range
    user_min, user_max = options.shots_range or device.shots_range
    if max(device_min, user_min) > min(device_max, user_max):
        raise OptionError(
            f"shots_range={options.shots_range} lies outside what {device.name} takes, which is "
            f"{device.shots_range}. Leave the option out."
        )
    limits = max(device_min, user_min), min(device_max, user_max)
    noiseless = device.noiseless or (device.pure_states and not shots)
    if device.one_job_a_batch:  # any shots will do, since repeating circuits evens them out
        device = replace(device, even_shots=False)
    chip = device.chip
    if options.connectivity is not None:
        # A placement has already kept the pairs that lie in its region and are not broken.
        if device.placement is None or chip.pairs is None:
            chip = replace(chip, pairs=options.connectivity, routing_known=True)
        chip = chip if device.can_widen else chip.on(device.wires or ())
    elif options.synthesis not in ("auto", "network") and chip.pairs is not None:
        # The device's compiler routes these syntheses better than our own bridging CNOTs would.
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
    """Raise unless the budget reaches ``needed``, which gives every circuit its minimum shots."""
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
    """Raise if the task has too few shots to give each of its circuits the device's minimum."""
    least = device.shots_range[0]
    needed = max(task.useful_shots if options.calibrate is True else task.least_shots, least)
    if shots is not None and least > 1 and shots < needed:
        raise OptionError(
            f"A circuit needs at least {least} shots (shots_range), but a derivative, or a part of "
            f"one, has {shots} where it needs {needed}. Raise shots, or budget."
        )
