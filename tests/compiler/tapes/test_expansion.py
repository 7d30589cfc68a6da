"""Every kind of gate, between generic layers, against finite differences."""

import inspect

import jax
import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import UnsupportedError
from tests.examples import X, generic_layer, qndm, random_sum
from tests.truth import close, derivative, exact, trainable

WIRES = [0, 1, 2, 3]
MEASURED = random_sum(np.random.default_rng(0), WIRES, 10)
SUM = 0.7 * qml.X(0) @ qml.X(1) + 0.4 * qml.Z(0) - 0.3 * qml.Y(1)
SINGLES, DOUBLES = qml.qchem.excitations(2, 4)
S_WIRES, D_WIRES = qml.qchem.excitations_to_wires(SINGLES, DOUBLES)
HF = np.array([1, 1, 0, 0])


@pytest.fixture(params=["standard", "reversed", "hybrid"])
def mode(request):
    """Without shots, "auto" is the reversed mode."""
    return request.param


def weighted(x):
    return qml.dot([x[0], x[1]], [qml.X(0) @ qml.X(1), qml.Z(0)])


def sandwiched(gate, first=False):
    def qfunc(x):
        if not first:
            generic_layer(WIRES, 1)
        gate(x)
        generic_layer(WIRES, 2)
        return qml.expval(MEASURED)

    return qfunc


def plain_gates():
    """PennyLane's gates that take only angles and wires."""
    for name, gate in vars(qml).items():
        if inspect.isclass(gate) and issubclass(gate, qml.operation.Operation):
            dimensions = gate.ndim_params if isinstance(gate.ndim_params, tuple) else ()
            is_qubit = gate.__module__.startswith(("pennylane.ops.qubit", "pennylane.ops.op_math"))
            if (
                is_qubit
                and dimensions
                and not any(dimensions)
                and name not in ("PauliRot", "PCPhase")
            ):
                yield name


def test_the_sweep_finds_the_gates():
    assert {"RX", "U3", "CRot", "PSWAP", "OrbitalRotation", "CPhaseShift10"} <= set(plain_gates())


@pytest.mark.parametrize("name", sorted(plain_gates()))
def test_parametrised_gate(name, simulator, mode):
    gate = getattr(qml, name)
    count = len(gate.ndim_params)
    qfunc = sandwiched(
        lambda x: gate(*(x[i] for i in range(count)), wires=WIRES[: gate.num_wires or 3])
    )
    circuit = qndm(qfunc, 4, simulator, mode=mode)
    with qml.Tracker(circuit.device) as tracker:
        close(derivative(circuit, X[:count]), exact(qfunc, X[:count]))
    # The reversed mode reads the rotations that a gate of several parameters is made of. It leaves
    # FermionicSWAP to the standard mode, since the words of its generator do not commute.
    if mode == "standard" or (mode != "hybrid" and count == 1):
        on_a_path = mode == "standard" or name == "FermionicSWAP"
        assert tracker.totals["simulations"] == 1 + (count if on_a_path else 2)


CASES = {
    "PauliRot": lambda x: qml.PauliRot(x[0], "XIYZ", WIRES),
    "PCPhase": lambda x: qml.PCPhase(x[0], 3, [0, 1]),
    "GlobalPhase": lambda x: qml.ctrl(qml.GlobalPhase(x[0]), 1),
    "adjoint": lambda x: qml.adjoint(qml.Rot(x[0], x[1], x[2], 1)),
    "adjoint template": lambda x: qml.adjoint(qml.AngleEmbedding(x, [0, 1, 2])),
    "ctrl": lambda x: qml.ctrl(qml.IsingXY(x[0], [0, 1]), [2, 3], control_values=[0, 1]),
    "ctrl U3": lambda x: qml.ctrl(qml.U3(x[0], x[1], x[2], 0), 2),
    "ctrl template": lambda x: qml.ctrl(qml.AngleEmbedding(x, [0, 1, 2]), 3),
    "pow": lambda x: (qml.pow(qml.RX(x[0], 1), 2.5), qml.pow(qml.CRY(x[1], [0, 1]), 3)),
    "prod": lambda x: qml.prod(qml.RX(x[0], 0), qml.CRZ(x[1], [0, 1])),
    "evolve word": lambda x: qml.evolve(0.6 * qml.X(0) @ qml.Y(2), x[0]),
    "evolve sum": lambda x: qml.evolve(SUM, x[0]),
    "evolve commuting": lambda x: qml.evolve(qml.Z(0) + 2 * qml.Z(1) @ qml.Z(0) + qml.I(0), x[0]),
    "evolve coefficients": lambda x: qml.evolve(weighted(x), x[2]),
    "evolve hidden": lambda x: qml.evolve(weighted(x), 0.6),
    "evolve constant": lambda x: (qml.RX(x[0], 0), qml.evolve(SUM, 0.6)),
    "evolve matrix": lambda x: qml.evolve(qml.Hermitian(qml.matrix(SUM), [0, 1]), x[0]),
    "ctrl evolve": lambda x: qml.ctrl(qml.evolve(SUM + qml.I(0), x[0]), 3),
    "adjoint evolve": lambda x: qml.adjoint(qml.evolve(SUM, x[0])),
    "exp": lambda x: qml.exp(SUM, 1j * x[0]),
    "Trotter time": lambda x: qml.TrotterProduct(SUM, x[0], n=2, order=2),
    "Trotter coefficients": lambda x: qml.TrotterProduct(weighted(x), x[2], n=2),
    "Trotter constant": lambda x: (qml.RX(x[0], 0), qml.TrotterProduct(SUM, 0.4, n=2)),
    "ApproxTimeEvolution": lambda x: qml.ApproxTimeEvolution(weighted(x), x[2], 2),
    "CommutingEvolution": lambda x: qml.CommutingEvolution(
        qml.Z(0) + 2 * qml.Z(1), x[0], (2, 4, 6)
    ),
    "QAOA": lambda x: (
        qml.qaoa.cost_layer(x[0], qml.Hamiltonian([0.5, 0.8], [qml.Z(0) @ qml.Z(1), qml.Z(2)])),
        qml.qaoa.mixer_layer(x[1], qml.qaoa.x_mixer(WIRES)),
    ),
    "SpecialUnitary": lambda x: qml.SpecialUnitary(x, 1),
    "QubitUnitary": lambda x: qml.QubitUnitary(qml.Rot.compute_matrix(x[0], x[1] + 0.9, x[2]), 1),
    "DiagonalQubitUnitary": lambda x: qml.DiagonalQubitUnitary(qml.math.exp(1j * x[:2]), 1),
    "IQPEmbedding": lambda x: qml.IQPEmbedding(x, [0, 1, 2]),
    "QAOAEmbedding": lambda x: qml.QAOAEmbedding(x[:2], qml.math.reshape(x, (1, 3)), [0, 1]),
    "StronglyEntangling": lambda x: qml.StronglyEntanglingLayers(
        qml.math.reshape(x, (1, 1, 3)), [1]
    ),
    "constant templates": lambda x: (qml.RX(x[0], 0), qml.QFT(WIRES), qml.GroverOperator(WIRES)),
    "late basis state": lambda x: (qml.RX(x[0], 0), qml.BasisState(np.array([1, 0]), [0, 1])),
    "Select": lambda x: qml.Select([qml.RX(x[0], 1), qml.RY(x[1], 1)], [0]),
    "Reflection": lambda x: qml.Reflection(qml.RY(x[0], 0), x[1]),
    "QDrift": lambda x: qml.QDrift(SUM, x[0], n=3, seed=1),
    "ctrl identity term": lambda x: qml.ctrl(
        qml.ApproxTimeEvolution(qml.X(1) + qml.I(1), x[0], 1), 0
    ),
    "ctrl evolve identity": lambda x: qml.ctrl(
        qml.evolve(qml.dot(x[:2], [qml.X(1), qml.I(1)]), 0.7), 0
    ),
    "exp of imaginary terms": lambda x: qml.exp(qml.dot(-1j * x[:2], [qml.X(0), qml.Z(0)])),
    "exp of imaginary base": lambda x: qml.exp(1j * qml.X(0), x[0]),
    "ctrl of any width": lambda x: (
        qml.ctrl(qml.MultiRZ(x[0], [0, 1]), 2),
        qml.ctrl(qml.PCPhase(x[1], 3, [0, 1]), 2),
    ),
    "markers": lambda x: (qml.RX(x[0], 0), qml.Barrier(WIRES), qml.Snapshot(), qml.RY(x[1], 0)),
}


def complex_state(x):
    amplitudes = qml.math.stack([x[0] + 0j, 1j * x[1], 0j * x[0], x[2] + 1j * x[0]])
    return amplitudes / qml.math.sqrt(2 * x[0] ** 2 + x[1] ** 2 + x[2] ** 2)


OPENINGS = {
    "UCCSD": lambda x: qml.UCCSD(x, WIRES, S_WIRES, D_WIRES, HF),
    "AllSinglesDoubles": lambda x: qml.AllSinglesDoubles(x, WIRES, HF, SINGLES, DOUBLES),
    "BasisEmbedding": lambda x: (qml.BasisEmbedding(5, WIRES), qml.CRX(x[0], [1, 2])),
    "StatePrep": lambda x: (qml.StatePrep(np.array([0.6, 0, 0, 0.8j]), [2, 0]), qml.RX(x[0], 0)),
    "padded amplitudes": lambda x: qml.AmplitudeEmbedding(x, [0, 1, 2], pad_with=0, normalize=True),
    "zero amplitude": lambda x: qml.AmplitudeEmbedding(x[:2] - 0.4, [1], normalize=True),
    "complex amplitudes": lambda x: qml.StatePrep(complex_state(x), [0, 1]),
    "Mottonen": lambda x: qml.MottonenStatePreparation(complex_state(x), [0, 1]),
}
CASES = {**CASES, **OPENINGS}


@pytest.mark.parametrize("name", CASES)
def test_composite_gate(name, framework):
    qfunc = sandwiched(CASES[name], first=name in OPENINGS)
    device = "lightning.qubit" if framework in ("autograd", "jax-jit") else "default.qubit"
    close(derivative(qndm(qfunc, 4, device), X, framework), exact(qfunc, X, step=5e-3))


@pytest.mark.parametrize("name", CASES)
def test_composite_gate_in_the_reversed_mode(name):
    qfunc = sandwiched(CASES[name], first=name in OPENINGS)
    close(derivative(qndm(qfunc, 4, mode="reversed"), X), exact(qfunc, X, step=5e-3))


@pytest.mark.parametrize("name", ["evolve commuting", "padded amplitudes", "ctrl U3"])
def test_composite_gate_at_second_order(name):
    qfunc = sandwiched(CASES[name], first=name in OPENINGS)
    hessian = derivative(qndm(qfunc, 4, "lightning.qubit", max_diff=2), X, order=2)
    close(hessian, exact(qfunc, X, 2, "default.qubit"), 1e-7)


@pytest.mark.parametrize(
    ("gate", "cause"),
    [
        (lambda x: qml.QubitUnitary(qml.CRX.compute_matrix(x[0]), [0, 1]), "array in QubitUnitary"),
        (lambda x: qml.BlockEncode(qml.math.reshape(x[:1], (1, 1)), [0]), "array in BlockEncode"),
        (
            lambda x: qml.BasisRotation([0, 1], qml.math.real(qml.RY.compute_matrix(x[0]))),
            "array in BasisRotation",
        ),
        (lambda x: qml.pow(qml.X(0), x[0]), "this PauliX"),
        (
            lambda x: qml.evolve(qml.s_prod(x[0], qml.Hermitian(np.eye(2), 0)), 0.3),
            "this Evolution",
        ),
        (lambda x: qml.exp(qml.X(0), x[0]), "Exp is not unitary"),
        (lambda x: (qml.RX(x[0], 0), qml.QubitUnitary(np.diag([1, 2]), 0)), "not unitary"),
        (lambda x: qml.RX(x[0] * np.nan, 0), "NaN"),
    ],
)
def test_what_cannot_be_differentiated_is_named(gate, cause):
    with pytest.raises(UnsupportedError, match=cause):
        derivative(qndm(sandwiched(gate)), X)


def test_control_values_survive_conversion_to_numpy():
    def qfunc(wrap):
        matrix = wrap(qml.Rot.compute_matrix(0.3, 0.8, 1.1))
        return sandwiched(
            lambda x: (qml.RX(x[0], 0), qml.ControlledQubitUnitary(matrix, [0, 1], [0]))
        )

    close(derivative(qndm(qfunc(qml.numpy.array)), X), exact(qfunc(np.array), X))


def test_pulse_is_refused():
    def qfunc(x):
        qml.evolve(qml.pulse.constant * qml.X(0))([x[0]], t=1.0)
        return qml.expval(qml.Z(0))

    with pytest.raises(UnsupportedError, match="ParametrizedEvolution"):
        derivative(qndm(qfunc), X, "jax")


HOPPING = qml.X(0) @ qml.Y(1) - qml.Y(0) @ qml.X(1)
EVOLUTIONS = {
    "plain": lambda time: qml.evolve(HOPPING, time),
    "not commuting": lambda time: qml.evolve(HOPPING + 0.3 * qml.Z(0), time),
    "scaled": lambda time: qml.evolve(time * HOPPING, 1.0),
    "adjoint": lambda time: qml.adjoint(qml.evolve(HOPPING, time)),
    "controlled": lambda time: qml.ctrl(qml.evolve(HOPPING, time), 2, control_values=[0]),
    "power": lambda time: qml.pow(qml.evolve(HOPPING, time), 2),
    "product": lambda time: qml.prod(qml.RX(0.3, 0), qml.evolve(HOPPING, time)),
}


@pytest.mark.parametrize("kind", EVOLUTIONS)
@pytest.mark.parametrize("output", [lambda: qml.expval(qml.Z(0)), qml.state], ids=["mean", "state"])
def test_evolution_that_is_not_differentiated(kind, output, framework):
    def qfunc(time):
        qml.X(0)
        EVOLUTIONS[kind](time)
        return output()

    expected = qml.QNode(qfunc, qml.device("default.qubit", wires=3))(0.2)
    circuit, time = qndm(qfunc, 3), trainable(0.2, framework)
    close((jax.jit(circuit) if framework == "jax-jit" else circuit)(time), expected)
    if framework == "torch":
        close(circuit(time.detach()), expected)


def test_pool_of_evolutions_in_the_adaptive_optimizer():
    @qml.qnode(qml.device("default.qubit", wires=2), diff_method="qndm")
    def energy():
        qml.X(0)
        return qml.expval(qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1))

    pool = [qml.evolve(qml.Z(0) - 0.5 * qml.Z(1), 0.0), qml.evolve(HOPPING, 0.0)]
    optimizer = qml.AdaptiveOptimizer(param_steps=30, stepsize=0.03)
    grown, _, gradient = optimizer.step_and_cost(energy, pool)
    assert gradient == pytest.approx(8)
    assert grown() == pytest.approx(-2)
