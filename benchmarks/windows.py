"""What the option ``small_angles`` saves, and whether its error bars hold."""

from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_qndm import estimate_resources

from .commutators import shared_commutators
from .problems import exact_gradient, excitations, layered, molecule, problem, qnode_of, tape_of
from .shots import DRAWS
from .sizes import BUDGET, SAMPLES, by_auto, sample_of
from .trust import BUDGETS, SMALL_BUDGETS

Row = dict[str, Any]
Rng = np.random.Generator

SEEDS = (310, 311)


def gains() -> Iterable[Row]:
    """The shot advantage of the option over ``"auto"`` without it, and over the sharing expert."""
    for name in "H4", "LiH", "H6":
        table: dict[str, list[float]] = {}
        for seed in DRAWS[: 1 if name == "H6" else None]:
            tape = problem(f"{name} excitations", seed)
            chosen, replay = sample_of(tape, SAMPLES["excitations"], seed)
            for shots in BUDGETS:
                ours, exact = (by_auto(replay, shots, small_angles=x) for x in (True, False))
                ratio = exact.squared_error / ours.squared_error
                table.setdefault(f"over auto at {shots:,}", []).append(ratio)
            expert = shared_commutators(tape)[0] / len(tape.trainable_params) / BUDGET
            ours = by_auto(replay, BUDGET, small_angles=True).squared_error / len(chosen)
            table.setdefault("over shared commutators", []).append(expert / ours)
        row: Row = {"molecule": name, **{key: np.mean(x) for key, x in table.items()}}
        qnode, angles = qnode_of(tape, "qndm", BUDGET)
        for title, wish in ("circuits", True), ("circuits without", False):
            bill = estimate_resources(qnode, mode="auto", small_angles=wish)(angles)
            row[title] = bill.qndm.circuits
        yield row


def small_budgets() -> Iterable[Row]:
    """The budget times one derivative's squared error, which would be constant without pilots."""
    for name in product(("H3+", "H4-stretched"), ("excitations", "layered")):
        chosen, replay = sample_of(problem(" ".join(name), 3), 200, 0)
        errors = {
            shots: by_auto(replay, shots, 6, small_angles=True).squared_error
            for shots in (*SMALL_BUDGETS, BUDGETS[0])
        }
        costs = {f"{shots:,}": shots * error / len(chosen) for shots, error in errors.items()}
        yield {"problem": " ".join(name), **costs}


def _at(gates: list[Operator], angles: Iterable[float]) -> list[Operator]:
    return [type(gate)(float(x), gate.wires) for gate, x in zip(gates, angles, strict=True)]


def along_a_run(name: str, rng: Rng) -> Iterator[QuantumScript]:
    """Descent from Hartree-Fock, with noise on each gradient, after 1, 5 and 60 steps."""
    observable, electrons = molecule(name)
    gates = excitations(len(observable.wires), electrons, rng)
    x = np.zeros(len(gates) - electrons)
    for step in range(61):
        tape = tape_of([*gates[:electrons], *_at(gates[electrons:], x)], observable)
        if step in (1, 5, 60):
            yield tape
        x = x - 0.4 * (exact_gradient(tape) + rng.normal(0, 0.01, len(x)))


def _scaled(gates: list[Operator], factor: float) -> list[Operator]:
    return _at(gates, [factor * gate.data[0] for gate in gates])


# Each is given H₄'s excitations at small angles, and follows the Hartree-Fock state.
UNSUITED: dict[str, Callable[[list[Operator], Rng], list[Operator]]] = {
    "angles of 0.2": lambda gates, _: _scaled(gates, 4),
    "angles of 1": lambda gates, _: _scaled(gates, 20),
    "Trotter steps": lambda gates, _: _scaled(gates[:18] * 3, 1.5),
    "gates that cancel": lambda g, _: [*_scaled(g[:18], 2), *_scaled(g[17::-1], -2)],
    "far from a basis state": lambda gates, rng: [*layered(8, rng, 1), *gates],
    "large gates afterwards": lambda gates, rng: [*_scaled(gates, 2), *layered(8, rng, 1)],
}


def unsuited(kind: str, rng: Rng) -> Iterator[QuantumScript]:
    for observable in molecule("H4")[0], qml.spin.fermi_hubbard("chain", [4], 1.0, 4.0):
        gates = excitations(8, 4, rng)
        yield tape_of([*gates[:4], *UNSUITED[kind](gates[4:], rng)], observable)


def trust() -> Iterable[Row]:
    """The worst over all points and budgets, of all the derivatives of a gradient together."""
    molecules = ("H4", "H4-stretched", "LiH", "H6-stretched")
    for kind in (*molecules, *UNSUITED):
        tapes = along_a_run if kind in molecules else unsuited
        results = [
            by_auto(replay, shots, 2, small_angles=True)
            for seed in SEEDS[: 1 if kind in molecules[2:] else None]
            for tape in tapes(kind, np.random.default_rng(seed))
            for replay in sample_of(tape, 200, seed)[1:]
            for shots in (1000, 10**4, 10**5)
        ]
        yield {
            "circuit": kind,
            "bias over noise": max(
                np.sqrt(np.sum(r.bias**2) / np.sum(r.noise**2)) for r in results
            ),
            "coverage": f"{min(r.coverage.mean() for r in results):.0%}",
            "of one derivative": f"{min(r.coverage.min() for r in results):.0%}",
        }
