"""A kept program must never be stale: a warm call builds the circuits that a cold one would."""

import gc
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import estimate_gradient, estimate_hessian, estimate_metric_tensor
from pennylane_qndm.circuits.skeletons import STAND_IN
from pennylane_qndm.compiler import programs
from pennylane_qndm.devices.records.digests import Digests
from tests.examples import qndm, random_sum
from tests.truth import close, exact

SPECIAL = [0.0, np.pi / 2, np.pi, -np.pi / 2]


class Problem:
    """A circuit whose every part can change, some of them in place."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.words = random_sum(rng, range(4), 12).terms()[1]
        self.coefficients, self.constants = rng.normal(size=12), rng.normal(size=3)
        self.x, self.wires, self.shots = rng.normal(0, 0.05, 6), [0, 1, 2, 3], 2000
        self.options = [{}, {"mode": "auto"}, {"small_angles": True}, {"mode": "reversed"}][
            seed % 4
        ]
        self.estimate = estimate_gradient if seed < 8 else estimate_hessian
        self.estimate = estimate_metric_tensor if seed > 9 else self.estimate

    def qfunc(self, x):
        a, b, c, d = self.wires
        qml.BasisState(np.array([1, 1, 0, 0]), self.wires)
        for angle, pair in zip(x, [(a, c), (b, d), (a, d), (b, c)], strict=False):
            qml.SingleExcitation(angle, pair)
        qml.RX(self.constants[0], a)
        qml.RY(x[4], a)
        qml.RZ(self.constants[1], a)
        qml.CNOT([a, b])
        qml.RX(x[5], a)
        qml.adjoint(qml.CRY(self.constants[2], [b, c]))
        return qml.expval(qml.dot(self.coefficients, self.words))

    def change(self):
        rng, kind = self.rng, self.rng.integers(8)
        if kind < 3:
            target = self.x if kind else self.constants
            target[rng.integers(len(target))] = rng.choice([*SPECIAL, *rng.normal(0, 0.3, 4)])
        elif kind == 3:
            self.coefficients[rng.integers(12)] = rng.choice([0, rng.normal()])
        elif kind == 4:
            self.shots = [None, 300, 2000, 10**5][rng.integers(4)]
        elif kind == 5:
            self.wires = rng.permutation(4).tolist()
        elif kind == 6:
            self.options = {**self.options, "shift": rng.choice([np.pi / 2, 1.0])}
        else:
            chip = {
                "connectivity": list(pairwise(range(5))),
                "gate_error": rng.choice([1e-4, 1e-3]),
            }
            self.options = {**self.options, **chip}

    def circuits(self, monkeypatch):
        sent, execute = [], qml.devices.DefaultQubit.execute
        with monkeypatch.context() as patch:
            patch.setattr(
                qml.devices.DefaultQubit,
                "execute",
                lambda device, tapes, config: (sent.extend(tapes), execute(device, tapes, config))[
                    1
                ],
            )
            circuit = qndm(self.qfunc, shots=self.shots, **self.options)
            found = self.estimate(circuit, argnum=[0, 1, 2, 3, 4, 5][self.first :])(self.x)
        return [Digests().key(tape, "") for tape in sent], found

    first = property(lambda self: 0 if self.estimate is estimate_gradient else 3)


@pytest.mark.filterwarnings("ignore::pennylane_qndm.QNDMWarning")
@pytest.mark.parametrize("seed", range(11))
def test_a_warm_call_builds_the_circuits_of_a_cold_one(seed, monkeypatch):
    def history(is_cold):
        programs.forget()
        problem = Problem(seed)
        for _ in range(7):
            problem.change()
            if is_cold:
                programs.forget()
            circuits, found = problem.circuits(monkeypatch)
            if not (problem.first or problem.shots or is_cold):
                close(found.value, exact(problem.qfunc, problem.x), 1e-7)
            yield circuits

    assert list(history(is_cold=False)) == list(history(is_cold=True))


def test_a_training_compiles_once_and_the_program_keeps_no_angle(monkeypatch):
    programs.forget()
    problem, compiled, start = Problem(1), [], programs.Program.__init__
    monkeypatch.setattr(
        programs.Program,
        "__init__",
        lambda self, *args: compiled.append(self) or start(self, *args),
    )
    for step in range(3):
        problem.constants += 0.1
        estimate_gradient(qndm(problem.qfunc, shots=500, mode="auto"))(problem.x + step)
    (program,) = compiled
    assert {x for op in program.setting.circuit.operations for x in op.data} == {STAND_IN}


def test_the_users_own_gate_is_never_taken_from_the_cache():
    class Own(qml.operation.Operation):
        axis, num_wires, grad_method = qml.X, 1, "A"

        def generator(self):
            return -0.5 * Own.axis(self.wires)

        def decomposition(self):
            return [qml.PauliRot(self.data[0], Own.axis.__name__[-1], self.wires)]

    def qfunc(x):
        Own(x, 0)
        return qml.expval(qml.X(0) + 2 * qml.Y(0))

    for Own.axis in qml.X, qml.Y:
        close(estimate_gradient(qndm(qfunc, mode="auto"))(0.3).value, exact(qfunc, 0.3))


@pytest.mark.parametrize("options", [{}, {"gate_error": 0.001}], ids=str)
def test_later_steps_keep_no_more_gates(options):
    problem = Problem(0)

    def gates_after(steps):
        for _ in range(steps):
            problem.x += 0.01
            circuit = qndm(problem.qfunc, device="lightning.qubit", shots=200, **options)
            estimate_gradient(circuit, argnum=[3, 5])(problem.x)
        gc.collect()
        return sum(type(x) is qml.SingleExcitation for x in gc.get_objects())

    assert gates_after(2) == gates_after(3)
