"""Forces on nuclei, and the templates that are made of CNOT ladders."""

import time
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence
from pennylane.tape import QuantumScript

from .baselines import baseline, expert_alone
from .problems import hamiltonian_at, molecule, problem, tape_of
from .replay import Replay
from .shots import BUDGET, DRAWS, Row

# A molecule, and how far each atom moves along each axis. Moving one end of H₄ breaks its symmetry,
# so that coefficients change which are zero.
MOVES = {
    "H2": ("H2", [(0, 0, 0), (0, 0, 1)]),
    "H4, all bonds": ("H4", [(0, 0, atom) for atom in range(4)]),
    "H4, one end": ("H4", [(0, 0, atom // 3) for atom in range(4)]),
    "LiH": ("LiH", [(0, 0, 0), (0, 0, 1)]),
    "H2O, the angle": ("H2O", [(0, 0, 0), (0, 0.6, -0.8), (0, -0.6, -0.8)]),
    "H6, all bonds": ("H6", [(0, 0, atom) for atom in range(6)]),
}
SHOTS_A_COEFFICIENT, STEP = 1000, 1e-3
MODES = ("standard", "auto")


@cache
def _coefficients(move: str) -> tuple[list[qml.pauli.PauliWord], np.ndarray, np.ndarray]:
    """The words, their coefficients, and the slopes of those by central differences."""
    name, direction = MOVES[move]
    sides = [
        hamiltonian_at(name, step * np.array(direction))[0].pauli_rep for step in (STEP, -STEP)
    ]
    words = [word for word in {**sides[0], **sides[1]} if word]
    qubits = len(sides[0].wires)
    ahead, behind = np.array([[side.get(word, 0.0) for word in words] for side in sides])
    # An orbital's sign is arbitrary, and a change of it between the sides would pass for a slope.
    flips = np.array([[word[wire] in "XY" for wire in range(qubits)] for word in words])
    signs = (-1) ** (np.repeat(list(product((0, 1), repeat=qubits // 2)), 2, axis=1) @ flips.T)
    behind = min(signs * behind, key=lambda turned: np.linalg.norm(ahead - turned))
    return words, (ahead + behind) / 2, (ahead - behind) / (2 * STEP)


def force_costs(move: str, ansatz: str, seed: int) -> tuple[float, float, float]:
    """Shots × squared error: by autodiff, by ``estimate_expval`` of dH/dR, by parameter shift.

    Parameter shift reads the words in qubit-wise commuting groups, with equal shots.
    """
    words, sizes, slopes = _coefficients(move)
    gates = problem(f"{MOVES[move][0]} {ansatz}", seed).operations
    energy = tape_of(gates, qml.Hamiltonian(sizes, [word.operation() for word in words]))
    by_hand = tape_of(gates, PauliSentence(zip(words, slopes, strict=True)).operation())
    truth = qml.execute([by_hand], qml.device("lightning.qubit"))
    wanted = [(len(energy.trainable_params) + k,) for k in range(len(words))]
    ours = Replay(energy, wanted, truth, slopes[:, None]).accuracy(SHOTS_A_COEFFICIENT, 1)
    value = Replay(by_hand, [()], truth).accuracy(ours.shots, 1, mode="auto")
    shift = baseline([by_hand], lambda results: results[0]).equal
    return ours.shots * ours.squared_error, value.shots * value.squared_error, shift


def forces(moves: Iterable[str] = MOVES) -> Iterable[Row]:
    for move, ansatz in product(moves, ("excitations", "layered")):
        ours, by_hand, shift = np.transpose([force_costs(move, ansatz, seed) for seed in DRAWS])
        yield {
            "force": move,
            "ansatz": ansatz,
            "advantage over parameter shift": np.mean(shift / ours),
            "shots over estimate_expval's": np.mean(ours / by_hand),
            "the most of any draw": np.max(ours / by_hand),
        }


def _templates(name: str) -> dict[str, tuple[Callable[[Any], Any], Any]]:
    """Each template as a function of its weights, and their shape."""
    energy, electrons = molecule(name)
    wires = range(len(energy.wires))
    singles, doubles = qml.qchem.excitations(electrons, len(wires))
    start, count = qml.qchem.hf_state(electrons, len(wires)), len(singles) + len(doubles)
    ladders = qml.qchem.excitations_to_wires(singles, doubles)
    return {
        "AllSinglesDoubles": (
            lambda x: qml.AllSinglesDoubles(x, wires, start, singles, doubles),
            count,
        ),
        "UCCSD": (lambda x: qml.UCCSD(x, wires, *ladders, start), count),
        "kUpCCGSD": (
            partial(qml.kUpCCGSD, wires=wires, init_state=start),
            qml.kUpCCGSD.shape(1, len(wires), 0),
        ),
    }


def uccsd(names: Iterable[str] = ("H2", "H4", "LiH")) -> Iterable[Row]:
    """The shot advantage over an expert who shifts each excitation whole, on one draw.

    Each argument of ``UCCSD`` is the angle of one excitation.
    """
    for name in names:
        template, count = _templates(name)["UCCSD"]
        x = np.random.default_rng(DRAWS[0]).normal(0, 0.05, count)
        energy, gates = molecule(name)[0], template(x).decomposition()
        tape = QuantumScript(gates, [qml.expval(energy)], trainable_params=range(1, count + 1))
        wanted = [(index,) for index in tape.trainable_params]
        expert = expert_alone(tape, wanted).sum()
        arguments = [x.tolist().index(angle) for angle in tape.get_parameters()]
        replay = Replay(tape, wanted, _gradient(template, energy, x)[arguments])
        errors = {mode: replay.accuracy(BUDGET, 2, mode=mode).squared_error for mode in MODES}
        yield {"molecule": name, **{k: expert / BUDGET / error for k, error in errors.items()}}


def _gradient(template: Callable, energy: Any, x: np.ndarray) -> np.ndarray:
    """By the adjoint method, through PennyLane's own ladders."""

    @qml.qnode(qml.device("lightning.qubit"), diff_method="adjoint")
    def circuit(x: Any) -> Any:
        template(x)
        return qml.expval(energy)

    return qml.grad(circuit, argnums=0)(x)


def template_speed(name: str = "H4") -> Iterable[Row]:
    """The CPU time of one ``qml.grad``, over that for ``AllSinglesDoubles``. The best of two."""
    energy, rng = molecule(name)[0], np.random.default_rng(0)

    def seconds(template: Callable, shape: Any, device: str, shots: int | None, mode: str) -> float:
        def circuit(x: Any) -> Any:
            template(x)
            return qml.expval(energy)

        settings = {"diff_method": "qndm", "shots": shots, "gradient_kwargs": {"mode": mode}}
        qnode = qml.QNode(circuit, qml.device(device, len(energy.wires), seed=0), **settings)
        start = time.process_time()
        qml.grad(qnode, argnums=0)(rng.normal(0, 0.05, shape))
        return time.process_time() - start

    for case in product(("lightning.qubit", "default.qubit"), (None, 1000), MODES):
        times = {k: min(seconds(*t, *case) for _ in range(2)) for k, t in _templates(name).items()}
        plain = times.pop("AllSinglesDoubles")
        row = dict(zip(("device", "shots", "mode"), map(str, case), strict=True))
        yield {**row, "AllSinglesDoubles, s": plain, **{k: t / plain for k, t in times.items()}}
