"""Molecules on a fake IBM chip, sampled through ``qiskit.remote``. It needs Qiskit."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .chip_coverage import quickly_sampled
from .noise import DRAWS, Rivals, gradient_of, sampled
from .problems import problem

BUDGET = 10_000


def best_line(qubits: int) -> Any:
    """Aer with FakeTorino's errors, cut down to the line that Qiskit's compiler likes best."""
    from qiskit import QuantumCircuit, transpile
    from qiskit.providers import BackendV2, Options
    from qiskit.transpiler import Target
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime.fake_provider import FakeTorino

    torino, line = FakeTorino(), QuantumCircuit(qubits)
    for pair in pairwise(range(qubits)):
        line.cx(*pair)
    line.measure_all()
    physical = transpile(line, torino, seed_transpiler=1).layout.final_index_layout()
    properties = [torino.target.qubit_properties[qubit] for qubit in physical]
    cut = Target(num_qubits=qubits, qubit_properties=properties, dt=torino.dt)
    for name in "rz", "sx", "x", "cz", "measure":
        kept = {
            tuple(map(physical.index, on)): quality
            for on, quality in torino.target[name].items()
            if set(on) <= set(physical)
        }
        cut.add_instruction(torino.target.operation_from_name(name), kept)

    class Line(BackendV2):
        target, max_circuits, run = cut, None, None
        _default_options = classmethod(lambda _: Options())

    return AerSimulator.from_backend(Line(name="line"), method="density_matrix", seed_simulator=1)


def _noisy_means(backend: Any, tape: QuantumScript) -> tuple[float, float]:
    """From the density matrix. The noise of a change of basis is left out, in its favour."""
    from pennylane_qiskit.converter import circuit_to_qiskit
    from qiskit import transpile

    wires = list(range(len(tape.wires)))
    circuit = circuit_to_qiskit(tape, len(wires), measure=False)
    compiled = transpile(circuit, backend, initial_layout=wires, seed_transpiler=1)
    compiled.save_density_matrix(wires[::-1])
    state = np.asarray(backend.run(compiled).result().data()["density_matrix"])
    terms = tape.observables[0].pauli_rep.items()

    def mean(contrast: np.ndarray) -> float:
        read = qml.pauli.PauliSentence({w: c * np.prod(contrast[list(w)]) for w, c in terms})
        return read.to_mat(wires, format="csr", buffer_size=2**20).multiply(state.T).sum().real

    return mean(1 - 2 * _misreads(backend)), mean(np.ones(len(wires)))


def _misreads(backend: Any) -> np.ndarray:
    return np.array([backend.target["measure"][k,].error for k in range(backend.num_qubits)])


def table(name: str = "H3+ layered") -> Iterable[dict[str, Any]]:
    wires, rows = len(problem(name).wires) + 1, []
    backend = best_line(wires)
    for seed in DRAWS:
        device = qml.device("qiskit.remote", wires=wires, backend=backend, seed_transpiler=1)
        with quickly_sampled(backend):
            error, *rest = sampled(problem(name, seed), device, BUDGET, 4, mode="auto")
        misread = _misreads(backend)[: wires - 1].mean()
        rivals = Rivals(*gradient_of(name, seed), partial(_noisy_means, backend), misread)
        rows.append([*(error / rivals.errors(BUDGET)), *rest])
    shift, qubit_wise, coverage, circuits = np.mean(rows, axis=0)
    yield {
        "problem": name,
        "error over shift's": shift,
        "over sorted shift's": qubit_wise,
        "circuits": round(circuits),
        "coverage": f"{coverage:.0%}",
    }
