"""Holds a plan to what the device takes: gates in a circuit, and shots for one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.description import DeviceInfo
from ..errors import OptionError
from ..options import Options
from ..protocols.tasks import Batches, Task, relayed


def as_used(device: DeviceInfo, options: Options, sampled: bool) -> DeviceInfo:
    """The device's description, narrowed by the options and by whether there are shots."""
    (least, most), (low, high) = device.shots_range, options.shots_range or device.shots_range
    if max(least, low) > min(most, high):
        raise OptionError(
            f"shots_range={options.shots_range} lies outside what {device.name} takes, which is "
            f"{device.shots_range}. Leave the option out."
        )
    limits = max(least, low), min(most, high)
    noiseless = device.noiseless or (device.pure_states and not sampled)
    return replace(device, shots_range=limits, noiseless=noiseless)


def check_gates(tasks: Iterable[Task], options: Options) -> None:
    if options.max_gates is not None:
        deepest = max((task.two_qubit_gates() for task in tasks), default=0)
        if deepest > options.max_gates:
            raise OptionError(
                f"max_gates={options.max_gates} cannot be met with mode={options.mode!r}, even "
                f"with one term in each circuit. The least that can is max_gates={deepest}."
            )


def check_shots(task: Task, shots: int | None, options: Options, device: DeviceInfo) -> None:
    least = device.shots_range[0]
    needed = max(task.useful_shots if options.calibrate is True else task.least_shots, least)
    if shots is not None and least > 1 and shots < needed:
        raise OptionError(
            f"A circuit needs at least {least} shots (shots_range), but a derivative, or a part of "
            f"one, has {shots} where it needs {needed}. Raise shots, or budget."
        )


def within_range(batches: Batches[Any], limits: tuple[int, int]) -> Batches[Any]:
    """Runs a circuit with too many shots as several, and joins their results."""

    def run_in_pieces(circuits: list[QuantumScript]) -> Batches[Sequence[Any]]:
        pieces = [_pieces(circuit, *limits) for circuit in circuits]
        answers = iter((yield [piece for group in pieces for piece in group]))
        return [_joined(group[0], [next(answers) for _ in group]) for group in pieces]

    return relayed(batches, run_in_pieces)


def _pieces(circuit: QuantumScript, least: int, most: int) -> list[QuantumScript]:
    counts = piece_shots(circuit.shots.total_shots, least, most)
    return (
        [circuit]
        if counts == [circuit.shots.total_shots]
        else [circuit.copy(shots=n) for n in counts]
    )


def piece_shots(shots: int | None, least: int, most: int) -> list[int | None]:
    """Equal pieces, so that they can share a batch. A few shots may be left over."""
    if shots is None or shots <= most:
        return [shots]
    count = min(math.ceil(shots / most), shots // least)
    return [min(shots // count, most)] * count


def _joined(circuit: QuantumScript, results: Sequence[Any]) -> Any:
    if len(results) == 1:
        return results[0]
    arrays = [np.asarray(qml.math.to_numpy(result)) for result in results]
    if isinstance(circuit.measurements[0], qml.measurements.SampleMP):
        return np.concatenate(arrays, axis=-2)
    return np.mean(arrays, axis=0)
