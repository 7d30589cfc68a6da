"""Runs a circuit as several: in twirled variants, and where a device limits the shots."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.description import DeviceInfo
from ..protocols.tasks import Batches, Result, relayed
from .twirling import Twirler

# These weigh variance against a service's costs, so they are choices that no benchmark set.
# Making a batch's shots equal may raise its variance by these fractions. The higher one is for a
# device on which each repeat of a circuit costs time or money.
_LOSS_FOR_FREE_REPEATS, _LOSS_FOR_DEAR_REPEATS = 0.03, 0.25
# Small pieces may be at most this many times as numerous as the circuits.
_REPEATS_OF_SMALL_PIECES = 2.5
# Past this loss of variance a batch is cut in two, each part with its own shots and its own job.
_LOSS_WORTH_A_JOB = 0.25


def twirled(batches: Batches[Any], device: DeviceInfo) -> Batches[Any]:
    """Run each circuit in its twirled variants."""

    def cut(circuits: list[QuantumScript]) -> list[list[QuantumScript]]:
        twirler, distinct = Twirler(device), {id(circuit): circuit for circuit in circuits}
        variants = {key: twirler.variants(circuit) for key, circuit in distinct.items()}
        return [variants[id(circuit)] for circuit in circuits]

    def join(variants: Sequence[QuantumScript], results: Sequence[Result]) -> Result:
        return _joined(variants, results)._replace(variants=results if len(results) > 1 else ())

    return _in_pieces(batches, cut, join)


def repeated(batches: Batches[Any], device: DeviceInfo) -> Batches[Any]:
    """Cut each batch's circuits into pieces that the device takes."""

    def cut(circuits: list[QuantumScript]) -> list[list[QuantumScript]]:
        shots = [circuit.shots.total_shots for circuit in circuits]
        if device.equal_shots and shots and all(shots):
            counts = pieces_in_jobs(shots, device)
        else:
            counts = [device.pieces(count) if count else [] for count in shots]
        return list(map(_with_shots, circuits, counts))

    return _in_pieces(batches, cut, _joined)


def _in_pieces(
    batches: Batches[Any],
    cut: Callable[[list[QuantumScript]], list[list[QuantumScript]]],
    join: Callable[[Sequence[QuantumScript], Sequence[Result]], Result],
) -> Batches[Any]:
    def run(circuits: list[QuantumScript]) -> Batches[Sequence[Result]]:
        pieces = cut(circuits)
        answers = iter((yield [piece for group in pieces for piece in group]))
        return [join(group, [next(answers) for _ in group]) for group in pieces]

    return relayed(batches, run)


def pieces_in_jobs(shots: Sequence[int], device: DeviceInfo) -> list[list[int]]:
    """Return the pieces of each circuit. They have one size, or two if one would cost too much."""
    wanted = np.array(shots)
    tolerated = _LOSS_FOR_FREE_REPEATS if device.repeats_are_free else _LOSS_FOR_DEAR_REPEATS
    limits = device.shots_range, tolerated, device.small_piece, device.shots_step

    def cut_at(threshold: float) -> list[list[int]]:
        is_large = wanted >= threshold
        parts = {
            x: iter(equal_pieces(wanted[is_large == x].tolist(), *limits)) for x in {*is_large}
        }
        return [next(parts[x]) for x in is_large]

    def loss(pieces: list[list[int]]) -> float:
        return _loss(wanted, np.array(list(map(sum, pieces))))

    whole = cut_at(0)
    if loss(whole) <= _LOSS_WORTH_A_JOB:
        return whole
    thresholds = np.geomspace(wanted.min(), wanted.max(), 9)[1:-1]
    return min([whole, *map(cut_at, thresholds)], key=loss)


def _loss(wanted: np.ndarray, given: np.ndarray) -> float:
    """The fraction by which the variance grows if circuits get other shots than the best."""
    return float((wanted.astype(float) ** 2 / given).sum() / wanted.sum() - 1)


def equal_pieces(
    shots: Sequence[int],
    shots_range: tuple[int, int],
    tolerated: float,
    small: int = 1,
    step: int = 1,
) -> list[list[int]]:
    """Return the pieces of each circuit. All have the same shots, and their total is no higher.

    Each circuit's shots are rounded to a whole number of pieces. The shots were divided so as to
    give the least variance, so moving a few between circuits costs very little. This takes the
    largest pieces for which it costs no more than the fraction ``tolerated``, or else those that
    cost least. Their shots are a multiple of ``step``, and under ``small`` only if they are few.
    """
    wanted, (least, most) = np.array(shots, float), shots_range
    size = float(min(wanted.max(), most))
    tried: list[tuple[float, int, int, np.ndarray]] = []
    while True:
        # Rounding up from the geometric mean of two whole numbers gives the least variance.
        repeats = np.floor(np.sqrt((wanted / size) ** 2 + 0.25) + 0.5)
        each = min(int(wanted.sum() // repeats.sum()), most)
        each -= each % step
        if tried and each < small and repeats.sum() > _REPEATS_OF_SMALL_PIECES * len(shots):
            break
        if each >= least:
            loss = _loss(wanted, each * repeats)
            tried.append((max(loss, tolerated), len(tried), each, repeats))
        if size < least or (tried and tried[-1][0] == tolerated):
            break
        size /= 2 ** (1 / 16)
    if not tried:  # even one piece for each circuit is below the least, so the limit has to win
        return [[least]] * len(shots)
    *_, each, repeats = min(tried)
    return [[each] * math.floor(count) for count in repeats]


def _with_shots(circuit: QuantumScript, counts: list[int]) -> list[QuantumScript]:
    if counts in ([], [circuit.shots.total_shots]):
        return [circuit]
    # A tape's own copy would copy each gate.
    return [QuantumScript(circuit.operations, circuit.measurements, counts[0], [])] * len(counts)


def _joined(pieces: Sequence[QuantumScript], results: Sequence[Result]) -> Result:
    """Combine the results of a circuit's pieces: samples are concatenated, and others averaged."""
    if len(results) == 1:
        return results[0]
    counts, measurements = [result.shots or 0 for result in results], pieces[0].measurements
    shots = sum(counts)
    if len(measurements) > 1:
        return Result(tuple(np.average([r.value for r in results], 0, counts)), shots)
    arrays = [np.asarray(qml.math.to_numpy(result.value)) for result in results]
    if isinstance(measurements[0], qml.measurements.SampleMP):
        batch = () if pieces[0].batch_size is None else (pieces[0].batch_size,)
        tables = (array.reshape(*batch, -1, len(measurements[0].wires)) for array in arrays)
        return Result(np.concatenate(list(tables), axis=-2), shots)
    return Result(np.average(arrays, 0, counts), shots)
