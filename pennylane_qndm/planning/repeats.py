"""Runs a circuit as several, where a device limits the shots of a circuit or of a job."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.description import DeviceInfo
from ..protocols.tasks import Batches, relayed

# The largest ratio that is tried between the two sizes of piece into which circuits are cut.
_WIDEST_RATIO = 32


def repeated(batches: Batches[Any], device: DeviceInfo, first_is_pilots: bool) -> Batches[Any]:
    """Cut each batch's circuits into pieces that fit in few jobs, and join the pieces' results.

    With ``first_is_pilots``, the first batch aims for a single job.
    """
    first_job_limit = iter([1] if first_is_pilots else [])

    def run_in_pieces(circuits: list[QuantumScript]) -> Batches[Sequence[Any]]:
        counts = [device.pieces(c.shots.total_shots) if c.shots else [] for c in circuits]
        if device.jobs_in_a_batch and all(counts):
            counts = _for_few_jobs(counts, device, next(first_job_limit, device.jobs_in_a_batch))
        pieces = list(map(_with_shots, circuits, counts))
        answers = iter((yield [piece for group in pieces for piece in group]))
        return [_joined(group, [next(answers) for _ in group]) for group in pieces]

    return relayed(batches, run_in_pieces)


def _for_few_jobs(counts: list[list[int]], device: DeviceInfo, allowed: int) -> list[list[int]]:
    """Return new shots for the pieces of each circuit, chosen so that few jobs are needed.

    The circuits of a job need equal shots, so circuits are repeated until only one or two shot
    counts are left. Of the ways that take at most ``allowed`` jobs, this takes that with the fewest
    circuits. If there is none, it takes that with the fewest jobs.
    """
    tally = Counter(shots for pieces in counts for shots in pieces)
    small = math.gcd(*tally)

    def in_two_sizes(large: int) -> dict[int, list[int]]:
        return {
            shots: [large] * (shots // large) + [small] * (shots % large // small)
            for shots in tally
        }

    def cost(way: dict[int, list[int]]) -> tuple[int, int]:
        circuits: Counter[int] = Counter()
        for shots, pieces in way.items():
            circuits.update({size: pieces.count(size) * tally[shots] for size in set(pieces)})
        circuits_per_job = {
            size: max(min(device.job_circuits, device.job_shots // size), 1) for size in circuits
        }
        jobs = sum(math.ceil(count / circuits_per_job[size]) for size, count in circuits.items())
        return max(jobs, allowed), circuits.total()

    ways = [{shots: [shots] for shots in tally}]
    if small >= device.shots_range[0] and max(tally) <= _WIDEST_RATIO**2 * small:
        ways += (in_two_sizes(ratio * small) for ratio in range(1, _WIDEST_RATIO + 1))
    best = min(ways, key=cost)
    return [[piece for shots in pieces for piece in best[shots]] for pieces in counts]


def _with_shots(circuit: QuantumScript, counts: list[int]) -> list[QuantumScript]:
    if counts in ([], [circuit.shots.total_shots]):
        return [circuit]
    copies = {shots: circuit.copy(shots=shots) for shots in set(counts)}
    return [copies[shots] for shots in counts]


def _joined(pieces: Sequence[QuantumScript], results: Sequence[Any]) -> Any:
    """Combine the pieces' results: samples are concatenated, and others averaged by shots."""
    if len(results) == 1:
        return results[0]
    shots, measurements = [piece.shots.total_shots for piece in pieces], pieces[0].measurements
    if len(measurements) > 1:
        return tuple(np.average(results, axis=0, weights=shots))
    arrays = [np.asarray(qml.math.to_numpy(result)) for result in results]
    if isinstance(measurements[0], qml.measurements.SampleMP):
        batch = () if pieces[0].batch_size is None else (pieces[0].batch_size,)
        tables = (array.reshape(*batch, -1, len(measurements[0].wires)) for array in arrays)
        return np.concatenate(list(tables), axis=-2)
    return np.average(arrays, axis=0, weights=shots)
