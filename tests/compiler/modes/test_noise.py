"""Simulated noisy chips: calibration, the choices of ``"auto"``, error bars and warnings."""

import re
import warnings
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks import noise
from benchmarks.noisy_chip import Noise, NoisyChip, mean
from benchmarks.problems import exact_gradient, layered, problem, qnode_of, tape_of
from pennylane_qndm import (
    OptionError,
    QNDMWarning,
    VisibilityWarning,
    estimate_gradient,
    estimate_resources,
)
from pennylane_qndm.devices.plug_ins import describe
from tests.examples import X, generic_layer, qndm, small
from tests.machines import ibm
from tests.test_trust import all_zeros, cat
from tests.truth import exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)

CHAIN = problem("Heisenberg4 layered", 3)
LINE = list(pairwise(range(5)))


def on_a_chip(tape, chip_noise, budget, **options):
    qnode, angles = qnode_of(tape, "qndm", budget)
    qnode = qnode.update(device=NoisyChip(len(tape.wires) + 1, chip_noise))
    return estimate_gradient(qnode, **options)(angles)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_fast_simulator_agrees_with_default_mixed():
    gates = qml.tape.make_qscript(generic_layer)([0, 1, 2], 0).operations
    observable = qml.expval(qml.X(0) @ qml.Y(2) + 0.5 * qml.Z(1))
    damped = [
        added
        for gate in gates
        for added in [
            gate,
            *(qml.AmplitudeDamping(0.1, w) for w in gate.wires if gate.name == "CNOT"),
        ]
    ]
    expected = qml.execute(
        [qml.tape.QuantumScript(damped, [observable])], qml.device("default.mixed")
    )
    tape = qml.tape.QuantumScript(gates, [observable])
    assert mean(tape, Noise(amplitude_damping=0.1)) == pytest.approx(expected[0], abs=1e-5)


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
@pytest.mark.parametrize("readout", [(0.02, 0.02), (0.0, 0.06)])
def test_round_trip_restores_most_of_the_signal(readout):
    options = {"mode": "reversed", "connectivity": LINE, "gate_error": 0.005}
    raw, calibrated = (
        on_a_chip(CHAIN, Noise(0.005, readout), 10**6, calibrate=wish, **options)
        for wish in (False, "auto")
    )
    truth = exact_gradient(CHAIN)
    assert rms(calibrated.value - truth) < 0.4 * rms(raw.value - truth)
    for result in raw, calibrated:
        assert np.mean(np.abs(result.value - truth) < 1.96 * result.standard_error) >= 0.9


def test_warning_states_the_damping_that_there_is():
    with pytest.warns(VisibilityWarning) as caught:
        result = on_a_chip(CHAIN, Noise(0.02, (0.03,) * 2), 10**6, mode="reversed", calibrate=False)
    stated = int(re.search(r"wrong by (\d+)%", str(caught[0].message))[1]) / 100
    truth = exact_gradient(CHAIN)
    large = np.abs(truth) > 0.3
    assert stated == pytest.approx(np.max(1 - result.value[large] / truth[large]), abs=0.12)


def test_direct_measurement_corrects_a_biased_readout():
    result = on_a_chip(CHAIN, Noise(readout=(0.01, 0.08)), 10**5, mode="hybrid", gate_error=1e-9)
    assert np.all(
        np.abs(result.value - exact_gradient(CHAIN)) <= 4.5 * result.standard_error + 1e-9
    )
    assert result.standard_error.max() < 0.03  # uncorrected, the largest would be 0.3 too small
    assert result.shots <= 12 * 10**5


@pytest.mark.filterwarnings("ignore::pennylane_qndm.VisibilityWarning")
@pytest.mark.parametrize("error", [0.002, 0.02])
def test_auto_beats_parameter_shift(error):
    machine = noise.Machine(Noise(error, (0.01, 0.01)), line=True)
    for over_shift, over_sorted, coverage, _ in noise.on_a_machine(
        "H2 layered", machine, [10**3, 10**6], draws=[7]
    ):
        assert over_shift < 1
        assert over_sorted < 1.1
        assert coverage >= 0.85


def test_more_noise_leads_to_direct_measurement_and_a_cap_still_binds():
    qnode, angles = qnode_of(problem("H3+ layered"), "qndm", 10**4)
    quiet, noisy, capped = (
        estimate_resources(qnode, mode="auto", **options)(angles)
        for options in (
            {"gate_error": 1e-4},
            {"gate_error": 0.05},
            {"gate_error": 1e-4, "max_gates": 30},
        )
    )
    assert "reversed" in quiet.modes
    assert noisy.modes.keys() == {"direct"}
    assert noisy.max_gates <= capped.max_gates <= 30 < quiet.max_gates


@pytest.mark.parametrize("make", [all_zeros, lambda: cat(7)])
def test_aligned_problems_are_covered_or_warn_on_a_noisy_line(make, mode):
    instance, truth = make()
    wires = instance.wires + 1
    circuit = qml.QNode(instance.circuit, NoisyChip(wires, noise.LINE.noise), shots=10_000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QNDMWarning)
        result = estimate_gradient(circuit, mode=mode, **noise.LINE.options(wires))(instance.x)
    assert caught or np.all(np.abs(result.value - truth) < 3.5 * result.standard_error)


def test_error_rates_are_read_from_a_fake_ibm_chip():
    backend = FakeManilaV2()
    device = ibm(3, backend, initial_layout=[0, 1, 2])
    chip = describe(device, [qml.tape.make_qscript(small)(X)]).chip
    quoted = np.mean([backend.target["cx"][pair].error for pair in [(0, 1), (1, 2)]])
    assert chip.gate_error == pytest.approx(4 / 3 * quoted)
    assert chip.readout_error == pytest.approx(
        np.mean([backend.target["measure"][qubit,].error for qubit in range(3)])
    )
    result = estimate_gradient(qml.QNode(small, device, shots=10_000), mode="auto")(X)
    assert np.all(np.abs(result.value - exact(small, X)) < 3.5 * result.standard_error)


@pytest.mark.parametrize("error", [-0.1, 3, "low", np.nan])
def test_bad_gate_error_is_named(error):
    with pytest.raises(OptionError, match="gate_error"):
        estimate_gradient(qndm(small), gate_error=error)


@pytest.mark.parametrize("model", [qml.spin.heisenberg, qml.spin.transverse_ising])
def test_plan_for_a_long_noisy_line_meets_no_invalid_number(model):
    """NumPy's warnings are errors here."""
    tape = tape_of(layered(30, np.random.default_rng(4), 2), model("chain", [30]))
    qnode, angles = qnode_of(tape, "qndm", 1000)
    line = {"connectivity": list(pairwise(range(31))), "gate_error": 0.003}
    qnode = qnode.update(device=qml.device("default.qubit"))
    assert 0 < estimate_resources(qnode, mode="auto", **line)(angles).qndm.shots <= 60 * 1000
