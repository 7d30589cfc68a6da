"""Every template that takes a trainable argument is right, or is refused by its own name."""

import inspect

import numpy as np
import pennylane as qml
import pytest

from pennylane_qndm import SizeLimitError, UnsupportedError, qndm_grad, qndm_hessian
from pennylane_qndm.compiler.tapes import amplitudes
from tests.examples import generic_layer, qndm, random_sum
from tests.truth import close, derivative, exact, trainable

shaped = qml.math.reshape
W2, W3, W4 = range(2), range(3), range(4)
HF = np.array([1, 1, 0, 0])


def unit(x):
    return x / qml.math.sqrt(qml.math.sum(x**2))


def lcu(x):
    return qml.dot(x, [qml.Z(2), qml.X(2) @ qml.X(3), qml.Y(3)][: len(x)])


def energy(x):
    return qml.Hamiltonian(x, [qml.X(0) @ qml.Y(1), qml.Z(0)])


def rotation(x):
    cos, sin = qml.math.cos(x[0]), qml.math.sin(x[0])
    return shaped(qml.math.stack([cos, -sin, sin, cos]), (2, 2))


def block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.CNOT(wires[:2])


def trotter_step(time, wires):
    qml.RX(time, wires[0])
    qml.IsingZZ(time, wires)


# The number of arguments, and the call. Names that share a template have a suffix.
SERVED = {
    "AllSinglesDoubles": (2, lambda x: qml.AllSinglesDoubles(x, W4, HF, [[0, 2]], [[0, 1, 2, 3]])),
    "AmplitudeAmplification": (1, lambda x: qml.AmplitudeAmplification(qml.RY(x[0], 0), qml.Z(0))),
    "AmplitudeEmbedding": (4, lambda x: qml.AmplitudeEmbedding(x, W2, normalize=True)),
    "AmplitudeEmbedding, adjoint": (
        4,
        lambda x: qml.adjoint(qml.AmplitudeEmbedding)(x, W2, normalize=True),
    ),
    "AmplitudeEmbedding, controlled": (
        2,
        lambda x: qml.ctrl(qml.AmplitudeEmbedding, 1)(x, [0], normalize=True),
    ),
    "AngleEmbedding": (2, lambda x: qml.AngleEmbedding(x, W2)),
    "AngleEmbedding, adjoint": (2, lambda x: qml.adjoint(qml.AngleEmbedding)(x, W2)),
    "ApproxTimeEvolution": (3, lambda x: qml.ApproxTimeEvolution(energy(x[:2]), x[2], 2)),
    "ArbitraryStatePreparation": (2, lambda x: qml.ArbitraryStatePreparation(x, [0])),
    "ArbitraryUnitary": (3, lambda x: qml.ArbitraryUnitary(x, [0])),
    "BasicEntanglerLayers": (2, lambda x: qml.BasicEntanglerLayers(shaped(x, (1, 2)), W2)),
    "CommutingEvolution": (
        1,
        lambda x: qml.CommutingEvolution(qml.X(0) @ qml.Y(1) - qml.Y(0) @ qml.X(1), x[0]),
    ),
    "ControlledSequence": (1, lambda x: qml.ControlledSequence(qml.RX(x[0], 2), W2)),
    "FABLE": (4, lambda x: qml.FABLE(shaped(x, (2, 2)), W3)),
    "FABLE, equal entries": (4, lambda x: qml.FABLE(shaped(x - POINT[:4] + 0.5, (2, 2)), W3)),
    "FermionicDoubleExcitation": (1, lambda x: qml.FermionicDoubleExcitation(x[0], [0, 1], [2, 3])),
    "FermionicSingleExcitation": (1, lambda x: qml.FermionicSingleExcitation(x[0], W3)),
    "GQSP": (6, lambda x: qml.GQSP(qml.RX(0.3, 1), shaped(x, (3, 2)), control=0)),
    "GateFabric": (2, lambda x: qml.GateFabric(shaped(x, (1, 1, 2)), W4, HF)),
    "IQP": (2, lambda x: qml.IQP(x, 2, [[[0]], [[0, 1]]], spin_sym=False)),
    "IQPEmbedding": (2, lambda x: qml.IQPEmbedding(x, W2)),
    "MERA": (1, lambda x: qml.MERA(W2, 2, block, 1, shaped(x, (1, 1)))),
    "MPS": (2, lambda x: qml.MPS(W3, 2, block, 1, shaped(x, (2, 1)))),
    "MottonenStatePreparation": (4, lambda x: qml.MottonenStatePreparation(unit(x), W2)),
    "MultiplexerStatePreparation": (4, lambda x: qml.MultiplexerStatePreparation(unit(x), W2)),
    "ParticleConservingU1": (
        2,
        lambda x: qml.ParticleConservingU1(shaped(x, (1, 1, 2)), W2, [1, 0]),
    ),
    "ParticleConservingU2": (3, lambda x: qml.ParticleConservingU2(shaped(x, (1, 3)), W2, [1, 0])),
    "PrepSelPrep": (3, lambda x: qml.PrepSelPrep(lcu(x), W2)),
    "QAOAEmbedding": (5, lambda x: qml.QAOAEmbedding(x[:2], shaped(x[2:], (1, 3)), W2)),
    "QDrift": (1, lambda x: qml.QDrift(qml.X(0) + qml.Z(0), x[0], n=3, seed=1)),
    "QSVT": (2, lambda x: qml.QSVT(qml.H(0), [qml.RZ(x[0], 0), qml.RZ(x[1], 0)])),
    "QuantumPhaseEstimation": (
        1,
        lambda x: qml.QuantumPhaseEstimation(qml.RX(x[0], 0), estimation_wires=[1, 2]),
    ),
    "Qubitization": (2, lambda x: qml.Qubitization(lcu(x), [0])),
    "RandomLayers": (3, lambda x: qml.RandomLayers(shaped(x, (1, 3)), W2, seed=1)),
    "Reflection": (2, lambda x: qml.Reflection(qml.RY(x[0], 0), x[1])),
    "Select": (2, lambda x: qml.Select([qml.RX(x[0], 1), qml.RY(x[1], 1)], [0])),
    "SelectPauliRot": (2, lambda x: qml.SelectPauliRot(x, [0], 1, "Y")),
    "SimplifiedTwoDesign": (
        4,
        lambda x: qml.SimplifiedTwoDesign(x[:2], shaped(x[2:], (1, 1, 2)), W2),
    ),
    "StronglyEntanglingLayers": (
        6,
        lambda x: qml.StronglyEntanglingLayers(shaped(x, (1, 2, 3)), W2),
    ),
    "Superposition": (2, lambda x: qml.Superposition(unit(x), [[0, 1], [1, 0]], W2, 4)),
    "TTN": (1, lambda x: qml.TTN(W2, 2, block, 1, shaped(x, (1, 1)))),
    "TrotterProduct": (
        3,
        lambda x: qml.TrotterProduct(qml.dot(x[:2], [qml.X(0), qml.Z(0)]), x[2], order=2),
    ),
    "TrotterizedQfunc": (1, lambda x: qml.TrotterizedQfunc(x[0], qfunc=trotter_step, wires=[0, 1])),
    "TwoLocalSwapNetwork": (
        1,
        lambda x: qml.templates.TwoLocalSwapNetwork(
            W2, lambda index, wires, param: qml.CRY(param, wires), x
        ),
    ),
    "UCCSD": (1, lambda x: qml.UCCSD(x, W4, s_wires=[[0, 1, 2]], init_state=HF)),
    "kUpCCGSD": (6, lambda x: qml.kUpCCGSD(shaped(x, (1, 6)), W4, init_state=HF)),
    "pow, controlled": (1, lambda x: qml.ctrl(qml.pow(qml.RX(x[0], 1), 2), 0)),
    "pow, fractional and controlled": (1, lambda x: qml.ctrl(qml.pow(qml.RY(x[0], 1), 0.5), 0)),
    "pow, of a template": (2, lambda x: qml.ctrl(qml.pow(qml.AngleEmbedding(x, [1, 2]), 2), 0)),
}
REFUSED = {
    "LocalHilbertSchmidt": (1, lambda x: qml.LocalHilbertSchmidt(qml.RZ(x[0], 1), qml.H(0))),
    "HilbertSchmidt": (1, lambda x: qml.HilbertSchmidt(qml.RZ(x[0], 1), qml.H(0))),
    "BasisRotation": (1, lambda x: qml.BasisRotation(W2, rotation(x))),
    "MPSPrep": (1, lambda x: qml.MPSPrep([rotation(x) / np.sqrt(2), np.eye(2)], W2, [4])),
    "QROMStatePreparation": (2, lambda x: qml.QROMStatePreparation(unit(x), [0], [4, 5])),
}
# These take no traced number, run on no device by default, or do not act on qubits.
NOT_TRAINABLE = """
    AQFT Adder BBQRAM BasisEmbedding CVNeuralNetLayers CosineWindow DisplacementEmbedding FlipSign
    GroverOperator HybridQRAM Interferometer ModExp Multiplier OutAdder OutMultiplier OutPoly
    Permute PhaseAdder QFT QROM QuantumMonteCarlo QutritBasisStatePreparation SelectOnlyQRAM
    SemiAdder SqueezingEmbedding SubroutineOp SumOfSlatersPrep TemporaryAND Elbow
""".split()  # noqa: SIM905
POINT = np.array([0.4, -0.7, 0.55, 0.3, -0.2, 0.8])
OBSERVABLE = random_sum(np.random.default_rng(1), [0, 1, 2, 3], 8)


def after_a_layer(template):
    def qfunc(x):
        generic_layer([0, 1, 2, 3], 0)
        template(x)
        return qml.expval(OBSERVABLE)

    return qfunc


def test_the_sweep_is_complete():
    exported = {
        name
        for name, item in vars(qml.templates).items()
        if inspect.isclass(item) and issubclass(item, qml.operation.Operator)
    }
    assert exported - {*SERVED, *REFUSED, *NOT_TRAINABLE} == set()


@pytest.mark.parametrize("name", SERVED)
def test_served(name):
    size, template = SERVED[name]
    qfunc, x = after_a_layer(template), POINT[:size]
    truth = exact(qfunc, x, step=3e-3)
    for mode in "standard", "reversed":
        close(derivative(qndm(qfunc, mode=mode), x), truth, 1e-7)


@pytest.mark.parametrize(
    "name", ["AmplitudeEmbedding, adjoint", "FABLE", "PrepSelPrep", "pow, controlled"]
)
@pytest.mark.parametrize("framework", ["jax-jit", "torch"])
def test_own_rewrites_in_the_other_frameworks(name, framework):
    size, template = SERVED[name]
    qfunc, x = after_a_layer(template), POINT[:size]
    close(derivative(qndm(qfunc), x, framework), exact(qfunc, x, step=3e-3), 1e-7)


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(name):
    size, template = REFUSED[name]
    with pytest.raises(UnsupportedError, match=name):
        derivative(qndm(lambda x: (template(x), qml.expval(OBSERVABLE))[1]), POINT[:size])


@pytest.mark.parametrize(
    ("name", "x", "cause"),
    [
        ("AmplitudeEmbedding, adjoint", [0.5, 0, 0.3, 0.2], "Adjoint.AmplitudeEmbedding.*zero"),
        ("Qubitization", [0.5, 0], "Qubitization.*zero"),
        ("FABLE", [0.5, 1, 0.3, 0.2], "FABLE.*±1"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_singular_point_is_refused_and_never_nan(name, x, cause, framework):
    with pytest.raises(Exception, match=cause):  # under jit, JAX wraps the error
        derivative(qndm(after_a_layer(SERVED[name][1])), x, framework)


@pytest.mark.parametrize(
    "template", [qml.MultiplexerStatePreparation, qml.MottonenStatePreparation]
)
def test_zero_amplitude_on_fresh_wires(template):
    def qfunc(x):
        template(unit(x), wires=[0, 1])
        return qml.expval(qml.X(0) + 0.5 * qml.X(1))

    x = [0.5, 0.3, 0.8, 0.0]
    close(derivative(qndm(qfunc), x), exact(qfunc, x))


def test_complex_preparation_is_pennylanes_unitary():
    state = np.array([0.3, -0.4j, 0.5 + 0.1j, -0.2, 0.1, 0.3j, -0.6, 0.2 - 0.2j])
    state /= np.linalg.norm(state)
    ours = qml.tape.QuantumScript(amplitudes.as_unitary(state, [0, 1, 2])[1:])
    close(qml.matrix(ours, W3), qml.matrix(qml.MottonenStatePreparation(state, W3)))


class WithRecipe(qml.operation.Operation):
    num_wires = num_params = 1
    grad_recipe = ([[1.0, 1, np.pi / 4], [-1.0, 1, -np.pi / 4]],)
    compute_matrix = staticmethod(lambda x: qml.RX.compute_matrix(2 * x))


class OnlyMatrix(qml.operation.Operation):
    num_wires = num_params = 2

    @staticmethod
    def compute_matrix(a, b):
        return qml.CRY.compute_matrix(a * b) @ qml.IsingXX.compute_matrix(a**2)


@pytest.mark.parametrize(
    "gates",
    [
        lambda x: WithRecipe(x[0] * x[1], 0),
        lambda x: qml.adjoint(WithRecipe(x[0], 0)),
        lambda x: qml.ctrl(WithRecipe(x[0], 0), 1),
        lambda x: OnlyMatrix(x[0], x[1], [1, 0]),
        lambda x: (qml.RX(x[0], 0), OnlyMatrix(0.3, x[1], [0, 2])),
    ],
)
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")  # autograd's own, for ctrl
def test_a_users_own_gate(gates, mode):
    qfunc = after_a_layer(gates)
    close(derivative(qndm(qfunc, mode=mode), POINT[:2]), exact(qfunc, POINT[:2]))


def test_second_derivative_needs_a_recipe():
    qfunc = after_a_layer(lambda x: WithRecipe(x[0], 0))
    close(derivative(qndm(qfunc), [0.4], order=2), exact(qfunc, [0.4], 2))
    with pytest.raises(UnsupportedError, match="OnlyMatrix"):
        qndm_hessian(qndm(after_a_layer(lambda x: OnlyMatrix(x, 0.3, W2))))(trainable(0.4))


def test_special_unitary_takes_two_stops_a_parameter():
    qfunc, x = after_a_layer(lambda x: qml.SpecialUnitary(x, W2)), np.linspace(-1, 1.2, 15)
    close(derivative(qndm(qfunc), x), exact(qfunc, x))
    circuits, _ = qndm_grad(qml.workflow.construct_tape(qndm(qfunc))(trainable(x)))
    couplings = [sum(op.name == "DetectorCoupling" for op in c.operations) for c in circuits]
    assert couplings == [2] * 15


def test_wide_amplitudes_and_evolutions_are_refused_at_once():
    wires = 11

    def amplitudes(x):
        qml.AmplitudeEmbedding(x, range(wires), normalize=True)
        return qml.expval(qml.Z(0))

    def evolution(x):
        qml.evolve(qml.X(0) + qml.sum(*(qml.Z(w) @ qml.Z(w + 1) for w in range(wires - 1))), x[0])
        return qml.expval(qml.Z(0))

    for qfunc, size in (amplitudes, 2**wires), (evolution, 1):
        with pytest.raises(SizeLimitError, match=f"{wires} wires"):
            derivative(qndm(qfunc), np.ones(size))
