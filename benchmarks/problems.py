"""The benchmark problems: seeded circuits and observables."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import count

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .everyday import dense_qaoa, regular_qaoa

BOHR_PER_ANGSTROM = 1.8897259886


def _along_a_line(positions: Iterable[float]) -> list[tuple[float, ...]]:
    return [(0, 0, z) for z in positions]


# Atoms, their positions in Å, and the charge. The basis is STO-3G.
MOLECULES = {
    "H2": (["H"] * 2, _along_a_line([0, 0.742]), 0),
    **{f"H{n}": (["H"] * n, _along_a_line(range(n)), 0) for n in (4, 6, 8, 10)},
    "H4-stretched": (["H"] * 4, _along_a_line(2.0 * np.arange(4)), 0),
    "H6-stretched": (["H"] * 6, _along_a_line(1.8 * np.arange(6)), 0),
    "LiH": (["Li", "H"], _along_a_line([0, 1.595]), 0),
    "H3+": (["H"] * 3, _along_a_line([0, 0.9, 1.8]), 1),
    "H2O": (["O", "H", "H"], [(0, 0, 0), (0, 0.757, 0.586), (0, -0.757, 0.586)], 0),
}
_FROZEN_CORE = {"H2O": {"active_electrons": 8, "active_orbitals": 6}}

STANDARD = (
    "H2 layered",
    "H4 layered",
    "H4 excitations",
    "LiH layered",
    "LiH excitations",
    "Random layered",
    "Heisenberg layered",
    "QAOA 3-regular",
    "QAOA complete",
    "Z layered",
)


@cache
def molecule(name: str) -> tuple[Operator, int]:
    """The Jordan-Wigner Hamiltonian and the number of electrons."""
    return hamiltonian_at(name, 0)


def hamiltonian_at(name: str, move: np.ndarray | float) -> tuple[Operator, int]:
    """The same after the atoms have moved, in Å."""
    symbols, positions, charge = MOLECULES[name]
    system = qml.qchem.Molecule(symbols, BOHR_PER_ANGSTROM * np.add(positions, move), charge=charge)
    active = _FROZEN_CORE.get(name, {})
    coefficients, words = qml.qchem.molecular_hamiltonian(system, **active)[0].terms()
    electrons = active.get("active_electrons", system.n_electrons)
    return qml.dot([float(c) for c in coefficients], words), electrons


def random_observable(qubits: int, terms: int, rng: np.random.Generator) -> Operator:
    words: dict[qml.pauli.PauliWord, float] = {}
    while len(words) < terms:
        word = qml.pauli.PauliWord(dict(enumerate(map(str, rng.choice(list("XYZ"), qubits)))))
        words[word] = float(rng.normal(1, 0.5))
    return qml.pauli.PauliSentence(words).operation()


def heisenberg(qubits: int) -> Operator:
    return qml.sum(*(p(i) @ p(i + 1) for i in range(qubits - 1) for p in (qml.X, qml.Y, qml.Z)))


def layered(qubits: int, rng: np.random.Generator, layers: int = 3) -> list[Operator]:
    """One rotation a qubit (RY first, then random axes) and a brick of CNOTs, repeated."""
    rotations: list[Callable[..., Operator]] = [qml.RX, qml.RY, qml.RZ]
    gates = []
    for layer in range(layers):
        for wire in range(qubits):
            rotation = rotations[rng.integers(3)] if layer else qml.RY
            gates.append(rotation(float(rng.uniform(0, 2 * np.pi)), wire))
        gates += [qml.CNOT([i, i + 1]) for start in (0, 1) for i in range(start, qubits - 1, 2)]
    return gates


def excitations(qubits: int, electrons: int, rng: np.random.Generator) -> list[Operator]:
    """Hartree-Fock, then all doubles and singles at small angles."""
    singles, doubles = qml.qchem.excitations(electrons, qubits)
    return [
        *(qml.X(wire) for wire in range(electrons)),
        *(qml.DoubleExcitation(float(rng.normal(0, 0.05)), wires) for wires in doubles),
        *(qml.SingleExcitation(float(rng.normal(0, 0.05)), wires) for wires in singles),
    ]


def tape_of(gates: list[Operator], observable: Operator) -> QuantumScript:
    """A tape in which the gates' angles, and only those, are trainable."""
    angles = sum(len(gate.data) for gate in gates)
    return QuantumScript(gates, [qml.expval(observable)], trainable_params=list(range(angles)))


@cache
def problem(name: str, seed: int = 0) -> QuantumScript:
    system, ansatz = name.split()
    rng = np.random.default_rng(seed)
    if system == "QAOA":
        instance = regular_qaoa(rng) if ansatz == "3-regular" else dense_qaoa(rng, sizes=[6])
        tape = qml.tape.make_qscript(instance.circuit)(instance.x)
        return tape_of(tape.operations, tape.observables[0])
    if system == "Z":
        return tape_of(layered(8, rng), qml.Z(3))
    if system in MOLECULES:
        observable, electrons = molecule(system)
    else:
        observable = (
            random_observable(10, 500, rng)
            if system == "Random"
            else heisenberg(int(system.removeprefix("Heisenberg") or 10))
        )
    qubits = len(observable.wires)
    gates = layered(qubits, rng) if ansatz == "layered" else excitations(qubits, electrons, rng)
    return tape_of(gates, observable)


def qnode_of(
    tape: QuantumScript, diff_method: str, shots: int | None = None, seed: int = 0
) -> tuple[qml.QNode, np.ndarray]:
    """The problem on ``lightning.qubit`` as a function of its angles, and those angles."""

    def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        place = count()
        for gate in tape.operations:
            settings = (
                {"pauli_word": gate.hyperparameters["pauli_word"]}
                if gate.name == "PauliRot"
                else {}
            )
            type(gate)(*(angles[next(place)] for _ in gate.data), wires=gate.wires, **settings)
        return qml.expval(tape.observables[0])

    qubits = len(tape.wires)
    hadamard = diff_method == "hadamard"
    device = qml.device(
        "lightning.qubit", wires=qubits + hadamard if qubits < 26 else None, seed=seed
    )
    options = {"aux_wire": qubits} if hadamard else {}
    qnode = qml.QNode(
        circuit, device, diff_method=diff_method, shots=shots, gradient_kwargs=options
    )
    return qnode, qml.numpy.array(tape.get_parameters())


def exact_gradient(tape: QuantumScript) -> np.ndarray:
    qnode, angles = qnode_of(tape, "adjoint")
    return np.asarray(qml.grad(qnode)(angles))
