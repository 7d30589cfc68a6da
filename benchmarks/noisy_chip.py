"""A simulated chip with noise after each CNOT and at readout, some twenty times faster than Aer.

A state is held as the expectation values of all Pauli words. ``noise.agreement`` checks it on Aer.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.modifiers import simulator_tracking
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

_PAULIS = np.array([np.eye(2), *(p.compute_matrix() for p in (qml.X, qml.Y, qml.Z))])


def _transfer(*kraus: np.ndarray) -> np.ndarray:
    size = len(kraus[0])
    basis = _PAULIS if size == 2 else np.array([np.kron(a, b) for a in _PAULIS for b in _PAULIS])
    images = sum(matrix @ basis @ matrix.conj().T for matrix in kraus)
    return np.einsum("iab,jba->ij", basis, images).real / size


@cache
def _one_qubit_gate(entries: bytes) -> np.ndarray:
    return _transfer(np.frombuffer(entries, complex).reshape(2, 2))


@dataclass(frozen=True)
class Noise:
    depolarising: float = 0.0
    readout: tuple[float, float] = (0.0, 0.0)
    """The chances that a 0 and that a 1 is misread."""
    over_rotation: float = 0.0
    """The angle by which a CNOT's ZX interaction overshoots."""
    amplitude_damping: float = 0.0
    """Of both wires, after each CNOT."""
    stray_phase: float = 0.0
    """The angle of an RZ on both wires, after each CNOT."""
    crosstalk: float = 0.0
    """The angle of a ZZ rotation between a CNOT's target and each of its two neighbours."""

    @property
    def is_pauli(self) -> bool:
        return self == Noise(self.depolarising, self.readout)

    @cached_property
    def zz(self) -> np.ndarray:
        return _transfer(qml.IsingZZ.compute_matrix(self.crosstalk))

    @cached_property
    def cnot(self) -> np.ndarray:
        decay = _transfer(*qml.AmplitudeDamping.compute_kraus_matrices(self.amplitude_damping))
        unitary = qml.PauliRot.compute_matrix(self.over_rotation, "ZX") @ qml.CNOT.compute_matrix()
        unitary = np.kron(*[qml.RZ.compute_matrix(self.stray_phase)] * 2) @ unitary
        shrinking = np.array([1, *[1 - self.depolarising] * 15])[:, None]
        return shrinking * np.kron(decay, decay) @ _transfer(unitary)


def elementary(operations: Sequence[Operator]) -> Iterator[Operator]:
    for op in operations:
        if op.name == "CNOT" or (len(op.wires) == 1 and op.has_matrix):
            yield op
        elif op.name != "GlobalPhase":
            yield from elementary(op.decomposition())


def _untwirled(gates: Sequence[tuple[Any, ...]]) -> Iterator[Hashable]:
    """Describe the gates with their Paulis moved to the end. Pauli noise does not notice that."""
    flips: dict[Hashable, int] = defaultdict(int)
    signs: dict[Hashable, int] = defaultdict(int)
    for name, wires, data in gates:
        first, last = wires[0], wires[-1]
        if name.startswith("Pauli") and len(name) == 6:
            flips[first] ^= name[-1] != "Z"
            signs[first] ^= name[-1] != "X"
            continue
        if name == "CNOT":
            flips[last] ^= flips[first]
            signs[first] ^= signs[last]
        elif name == "Hadamard":
            flips[first], signs[first] = signs[first], flips[first]
        elif name in ("S", "Adjoint(S)"):
            signs[first] ^= flips[first]
        elif name in ("RX", "RY", "RZ"):
            is_negated = (name != "RX") * flips[first] ^ (name != "RZ") * signs[first]
            data = (-data[0],) if is_negated else data
        else:
            yield flips.pop(first, 0), signs.pop(first, 0)
        yield name, wires, data
    yield frozenset((w, flips[w], signs[w]) for w in {*flips, *signs} if flips[w] or signs[w])


def pauli_means(
    operations: Sequence[Operator], wires: Sequence[Hashable], noise: Noise
) -> np.ndarray:
    """The mean of every Pauli word on some wires, with an axis over IXYZ for each of them."""
    order: list[Hashable] = []
    state = np.ones((), np.float32)
    pending: dict[Hashable, np.ndarray] = {}  # one-qubit gates wait for their wire's next CNOT

    def apply(matrix: np.ndarray, targets: Sequence[Hashable]) -> None:
        nonlocal state
        for wire in set(targets).difference(order):
            order.append(wire)
            state = np.multiply.outer(state, np.array([1, 0, 0, 1], np.float32))
        moved = np.moveaxis(state, [order.index(wire) for wire in targets], range(len(targets)))
        state = (matrix.astype(np.float32) @ moved.reshape(len(matrix), -1)).reshape(state.shape)
        order[:] = [*targets, *(wire for wire in order if wire not in targets)]

    def apply_to_pair(matrix: np.ndarray, pair: Sequence[Hashable]) -> None:
        first, second = (pending.pop(wire, np.eye(4)) for wire in pair)
        apply(matrix @ (first[:, None, :, None] * second[:, None]).reshape(16, 16), pair)

    for op in operations:
        if len(op.wires) == 1:
            matrix = _one_qubit_gate(op.matrix().astype(complex).tobytes())
            pending[op.wires[0]] = matrix @ pending.get(op.wires[0], np.eye(4))
            continue
        apply_to_pair(noise.cnot, op.wires)
        for other in (op.wires[1] - 1, op.wires[1] + 1) if noise.crosstalk else ():
            if other >= 0:
                apply_to_pair(noise.zz, [op.wires[1], other])
    for wire in reversed(wires):
        apply(pending.pop(wire, np.eye(4)), [wire])
    return state[(..., *[0] * (len(order) - len(wires)))]


def mean(tape: QuantumScript, noise: Noise) -> float:
    """Of the tape's sum of Pauli words, read as each word's own circuit would read it."""
    wires = list(tape.wires)
    state = pauli_means(list(elementary(tape.operations)), wires, noise)
    misread = np.diag([1.0, *[1 - sum(noise.readout)] * 3])
    misread[1:, 0] = noise.readout[1] - noise.readout[0]
    for _ in wires:
        state = np.tensordot(state, misread, (0, 1))
    terms = tape.observables[0].pauli_rep.items()
    return sum(
        float(c * state[*("IXYZ".index(word.get(w, "I")) for w in wires)]) for word, c in terms
    )


@simulator_tracking
class NoisyChip(qml.devices.Device):
    """Tells the package nothing of its noise. Each distinct circuit is simulated only once."""

    def __init__(self, wires: int, noise: Noise, seed: int = 0) -> None:
        super().__init__(wires=wires)
        self._noise, self._rng = noise, np.random.default_rng(seed)
        self._known: dict[Hashable, np.ndarray] = {}

    def execute(self, circuits: Sequence[QuantumScript], execution_config: Any = None) -> tuple:
        self._described: dict[int, tuple[Operator, list[Any]]] = {}  # circuits share their gates
        return tuple(map(self._sampled, circuits))

    def _sampled(self, circuit: QuantumScript) -> Any:
        if not circuit.shots:
            means = [
                mean(circuit.copy(measurements=[m]), self._noise) for m in circuit.measurements
            ]
            return tuple(means) if len(means) > 1 else means[0]
        (measurement,), shots = circuit.measurements, circuit.shots.total_shots
        wires = measurement.wires
        counts = self._rng.multinomial(shots, self._probabilities(circuit, list(wires)))
        if isinstance(measurement, qml.measurements.ProbabilityMP):
            return counts / shots
        if measurement.obs is not None:
            return counts @ measurement.eigvals() / shots
        outcomes = np.repeat(np.arange(len(counts)), counts)
        return outcomes[:, None] >> np.arange(len(wires))[::-1] & 1

    def _probabilities(self, circuit: QuantumScript, wires: list[Hashable]) -> np.ndarray:
        operations = [*circuit.operations, *circuit.diagonalizing_gates]
        for op in (op for op in operations if id(op) not in self._described):
            parts = [(g.name, g.wires.labels, (*map(float, g.data),)) for g in elementary([op])]
            self._described[id(op)] = op, parts
        gates = [part for op in operations for part in self._described[id(op)][1]]
        key = *(_untwirled(gates) if self._noise.is_pauli else gates), *wires
        if key not in self._known:
            means = pauli_means(list(elementary(operations)), wires, self._noise)
            means = means[*[slice(0, 4, 3)] * len(wires)]
            zero, one = self._noise.readout
            read = np.array([[1 - zero, one], [zero, 1 - one]]) @ np.array([[1, 1], [1, -1]]) / 2
            chances = np.maximum(
                reduce(lambda p, _: np.tensordot(p, read, (0, 1)), wires, means), 0
            )
            self._known[key] = chances.ravel() / chances.sum()
        return self._known[key]
