"""Circuits too wide for a state vector: what planning costs, and what a gradient's error is."""

import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_qndm import compare, estimate_resources
from pennylane_qndm.compiler.plans import Plan
from pennylane_qndm.compiler.running import batches
from pennylane_qndm.devices.description import DeviceInfo
from pennylane_qndm.options import Options
from pennylane_qndm.protocols.tasks import drive

from .problems import qnode_of, tape_of

Row = dict[str, Any]
Pairs = Sequence[tuple[int, int]]

BUDGET, GATE_ERROR = 1000, 0.003


def lattice(model: str, pairs: Pairs, layers: int = 2, seed: int = 0) -> QuantumScript:
    """Layers of RY and RZ on each qubit and a CNOT on each pair, with a spin model on the pairs."""
    rng, graph = np.random.default_rng(seed), nx.Graph(pairs)
    # Pairs of one colour share no qubit, so their gates run at the same time.
    colours = nx.greedy_color(nx.line_graph(graph), "connected_sequential_bfs")
    gates: list[Operator] = []
    for _ in range(layers):
        for rotation in qml.RY, qml.RZ:
            gates += [rotation(float(rng.uniform(0, 2 * np.pi)), wire) for wire in sorted(graph)]
        gates += [qml.CNOT(sorted(pair)) for pair in sorted(colours, key=colours.__getitem__)]
    axes = [qml.Z] if model == "Ising" else [qml.X, qml.Y, qml.Z]
    terms = [axis(a) @ axis(b) for a, b in pairs for axis in axes]
    terms += [qml.X(wire) for wire in sorted(graph)] * (model == "Ising")
    return tape_of(gates, qml.dot([1.0] * len(terms), terms))


def pairs_of(shape: str, qubits: int) -> Pairs:
    if shape == "line":
        return list(pairwise(range(qubits)))
    side = round(qubits**0.5)
    return list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges)


def planned(tape: QuantumScript, pairs: Pairs, mode: str = "auto") -> Plan:
    """Planned for a noisy chip with these pairs, and one more qubit for the detector."""
    last = len(tape.wires) - 1
    chip = {"connectivity": [*pairs, (last, last + 1)], "gate_error": GATE_ERROR}
    options = Options.parse({"mode": mode, "budget": BUDGET, **chip})
    return Plan(tape, [(index,) for index in tape.trainable_params], options, DeviceInfo())


def random_result(tape: QuantumScript, rng: np.random.Generator) -> Any:
    (measurement,), shots = tape.measurements, tape.shots.total_shots
    if isinstance(measurement, qml.measurements.SampleMP):
        return rng.integers(2, size=(shots, len(measurement.wires)), dtype=np.uint8)
    if isinstance(measurement, qml.measurements.ProbabilityMP):
        return np.full(2 ** len(measurement.wires), 0.5 ** len(measurement.wires))
    return 0.5


def gigabytes(field: str) -> float:
    """Of this program alone. ``getrusage`` would count the process that started it."""
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1e6


def _one_gradient(model: str, shape: str, qubits: int) -> tuple[float, float, int]:
    """Seconds, peak memory and circuits of all that the package does, given random results."""
    pairs, rng, sent = pairs_of(shape, qubits), np.random.default_rng(0), []
    tape, start = lattice(model, pairs), time.perf_counter()

    def execute(tapes: list[QuantumScript]) -> list[Any]:
        sent.extend(tapes)
        return [random_result(circuit, rng) for circuit in tapes]

    drive(batches([planned(tape, pairs)]), execute)
    return time.perf_counter() - start, gigabytes("VmHWM"), len(sent)


def on_a_fake_chip(name: str, qubits: int) -> tuple[qml.QNode, np.ndarray]:
    """The Ising model on a connected part of a fake IBM chip that has no broken pair."""
    from qiskit_ibm_runtime import fake_provider

    backend = getattr(fake_provider, name)()
    chip = nx.Graph(pair for pair, gate in backend.target["cz"].items() if gate.error < 0.05)
    region = list(nx.bfs_tree(chip, max(chip, key=nx.closeness_centrality(chip).get)))[:qubits]
    pairs = list(nx.convert_node_labels_to_integers(chip.subgraph(region)).edges)
    qnode, angles = qnode_of(lattice("Ising", pairs), "qndm", BUDGET)
    device = qml.device("qiskit.remote", wires=qubits + 1, backend=backend)
    return qnode.update(device=device, gradient_kwargs={"mode": "auto"}), angles


def _one_bill(name: str, qubits: int) -> tuple[float, float, int]:
    qnode, angles = on_a_fake_chip(name, qubits)
    start = time.perf_counter()
    bill = estimate_resources(qnode)(angles)
    return time.perf_counter() - start, gigabytes("VmHWM"), bill.qndm.circuits


def _in_a_new_process(call: str) -> Row:
    program = f"from benchmarks.widths import _one_bill, _one_gradient; print(*{call})"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    seconds, gigabytes, circuits = map(float, output.stdout.split()[-3:])
    return {"seconds": seconds, "gigabytes": gigabytes, "circuits": round(circuits)}


def planning() -> Iterable[Row]:
    for model, shape, sizes in (
        ("Ising", "line", (15, 50, 150)),
        ("Heisenberg", "line", (15, 50, 150)),
        ("Ising", "square lattice", (16, 49, 144)),
    ):
        for n in sizes:
            cells = _in_a_new_process(f"_one_gradient({model!r}, {shape!r}, {n})")
            yield {"problem": f"{model}, {shape}", "qubits": n, **cells}
    for name in "FakeTorino", "FakeFez":
        for n in 15, 50, 110:
            cells = _in_a_new_process(f"_one_bill({name!r}, {n})")
            yield {"problem": f"Ising, {name}", "qubits": n, **cells}


def light_cone_gradient(tape: QuantumScript) -> np.ndarray:
    """The exact gradient, from a small state vector for each term. Every gate has one angle."""
    gates = tape.operations
    numbers = np.cumsum([len(gate.data) for gate in gates]) - 1
    gradient = np.zeros(numbers[-1] + 1)
    for word, size in tape.observables[0].pauli_rep.items():
        wires, cone = set(word), []
        for place in reversed(range(len(gates))):
            if not wires.isdisjoint(gates[place].wires):
                wires.update(gates[place].wires)
                cone.insert(0, place)
        small = tape_of([gates[place] for place in cone], word.operation())
        slopes = qml.device("lightning.qubit", len(wires)).compute_derivatives(
            small.map_to_standard_wires()
        )
        gradient[[numbers[p] for p in cone if gates[p].data]] += size * np.array(slopes)
    return gradient


def matrix_product_result(tape: QuantumScript, seed: int) -> Any:
    """A circuit's result from Qiskit Aer's matrix-product simulator, without noise."""
    from pennylane_qiskit.converter import circuit_to_qiskit
    from qiskit_aer import AerSimulator

    (measurement,), shots = tape.measurements, tape.shots.total_shots
    (plain,), _ = qml.transforms.decompose(
        QuantumScript([*tape.operations, *measurement.diagonalizing_gates()]),
        gate_set={"RX", "RY", "RZ", "CNOT", "Hadamard", "S", "PauliX", "GlobalPhase"},
    )
    gates = [gate for gate in plain.operations if gate.name != "GlobalPhase"]
    circuit = circuit_to_qiskit(QuantumScript(gates), max(tape.wires) + 1, False, False)
    circuit.measure_all()
    simulator = AerSimulator(method="matrix_product_state", seed_simulator=seed)
    memory = simulator.run(circuit, shots=shots, memory=True).result().get_memory()
    bits = np.frombuffer("".join(memory).encode(), np.uint8).reshape(shots, -1)[:, ::-1] & 1
    return measurement.process_samples(bits.astype(int), qml.wires.Wires(range(bits.shape[1])))


def values_and_noise(plan: Plan, tape: QuantumScript) -> tuple[np.ndarray, np.ndarray]:
    derivatives = [(index,) for index in tape.trainable_params]
    sums = plan.sums(derivatives, np.eye(len(derivatives)), 0, 0)
    return sums.value, sums.scatter


def errors() -> Iterable[Row]:
    """One gradient each, planned for the noisy line, and sampled without noise."""
    seeds = iter(range(10**6))
    for model, qubits, mode in (
        ("Ising", 22, "auto"),
        ("Ising", 150, "auto"),
        ("Heisenberg", 40, "auto"),
    ):
        pairs = pairs_of("line", qubits)
        plan = planned(tape := lattice(model, pairs), pairs, mode)
        drive(batches([plan]), lambda ts: [matrix_product_result(t, next(seeds)) for t in ts])
        values, noise = values_and_noise(plan, tape)
        error = values - light_cone_gradient(tape)
        yield {
            "problem": f"{model}, {qubits} qubits, {mode}",
            "circuits": sum(len(e.readings) for e in plan.estimates[0].values()),
            "budget × squared error": BUDGET * np.mean(error**2),
            "as the error bars have it": BUDGET * np.mean(noise**2),
            "coverage": f"{np.mean(np.abs(error) <= 1.96 * noise + 1e-9):.0%}",
        }


def comparing() -> Iterable[Row]:
    for qubits in 40, 100:
        tape = lattice("Heisenberg", pairs_of("line", qubits))
        qnode, angles = qnode_of(tape, "qndm")
        start = time.perf_counter()
        compare(qnode)(angles)
        yield {"qubits": qubits, "compare, s": time.perf_counter() - start}
