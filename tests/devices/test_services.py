"""Jobs that the services take, and refusals that come before any is paid for. All on mocks."""

import json
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import qiskit
from braket.circuits import Gate, noises
from braket.circuits.noise_model import GateCriteria, NoiseModel
from braket.error_mitigation import Debias
from pennylane_ionq.device import IonQDevice
from qiskit_ibm_runtime import SamplerV2

from pennylane_qndm import (
    OptionError,
    QNDMWarning,
    SizeLimitError,
    UnsupportedError,
    estimate_expval,
    estimate_gradient,
    estimate_resources,
)
from pennylane_qndm.devices import plug_ins
from pennylane_qndm.protocols.readout.commuting import MAX_TALLIED_WIRES
from tests.examples import WIDE, X, ansatz, small
from tests.machines import aws, ibm, ionq, one_by_one
from tests.truth import derivative, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)
ANGLE = np.array([0.7])


def pair(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0) + 0.5 * qml.X(0) @ qml.X(1))


def wide(x):
    ansatz(x)
    return qml.expval(WIDE)


def assert_within_bars(device, mode, **options):
    np.random.seed(1)  # Braket's simulator and IonQ's plug-in draw from it
    result = estimate_gradient(qml.QNode(pair, device, shots=5000), mode=mode, **options)(ANGLE)
    assert abs(result.value - exact(pair, ANGLE)) < 3.5 * result.standard_error < 0.35


def test_gradient_on_a_noisy_braket_simulator(mode):
    noise = NoiseModel().add_noise(noises.TwoQubitDepolarizing(0.01), GateCriteria(Gate.CNot))
    device = qml.device("braket.local.qubit", 3, backend="braket_dm", noise_model=noise)
    assert_within_bars(device, mode)


def test_gradient_on_a_noisy_ionq(mode, monkeypatch):
    assert_within_bars(ionq(3, monkeypatch, noise=(0.005, 0.01))[0], mode, gate_error=0.005)


@pytest.mark.parametrize(
    "settings", [{}, {"parallel": True}, {"program_sets": (100, 10**5)}], ids=str
)
def test_braket_reads_a_wide_group_and_its_calibration(settings):
    np.random.seed(1)
    wires = list(range(MAX_TALLIED_WIRES + 1))
    weights = np.linspace(1, 2, len(wires))

    def qfunc():
        for wire in wires[:3]:
            qml.X(wire)
        return qml.expval(qml.dot(weights, list(map(qml.Z, wires))))

    device, service = aws(wires[::-1], **settings)
    result = estimate_expval(qml.QNode(qfunc, device, shots=2000))()
    assert result.value == pytest.approx(weights[3:].sum() - weights[:3].sum())
    assert result.circuits >= 3
    assert service.tasks


def test_braket_limits_the_shots_of_each_result_type_and_of_debiasing():
    device, service = aws(3, device_parameters={"errorMitigation": Debias()})
    service.properties.provider = SimpleNamespace(
        errorMitigation={Debias: SimpleNamespace(minimumShots=2500)}
    )
    action = service.properties.action["braket.ir.openqasm.program"].copy(deep=True)
    for result_type in action.supportedResultTypes:
        result_type.maxShots = 5000
    service.properties.action["braket.ir.openqasm.program"] = action
    assert plug_ins.describe(device).shots_range == (2500, 5000)


def test_refusals_come_before_the_forward_pass_is_paid_for(monkeypatch):
    device, service = aws(2)
    with pytest.raises(UnsupportedError, match="Add one"):
        derivative(
            qml.QNode(
                small, device, diff_method="qndm", shots=1000, gradient_kwargs={"mode": "standard"}
            ),
            X,
        )
    assert not service.tasks

    def refused(error, cause, shots=1000, **settings):
        device, jobs = ionq(3, monkeypatch, **settings)
        with pytest.raises(error, match=cause):
            derivative(
                qml.QNode(
                    small,
                    device,
                    diff_method="qndm",
                    shots=shots,
                    gradient_kwargs={"mode": "standard"},
                ),
                X,
            )
        assert not jobs

    refused(OptionError, "at least 500 shots", 400, error_mitigation={"debiasing": True})
    refused(UnsupportedError, "gate set", gateset="native")
    monkeypatch.setattr(plug_ins, "_IONQ_JOB_GATES", 20)
    refused(SizeLimitError, "Set max_gates")


@pytest.fixture
def payloads(monkeypatch):
    """The jobs that IonQ's plug-in builds. Each is answered with zeros."""
    jobs = []

    def submit(device):
        jobs.append(json.loads(json.dumps(device.job)))
        circuits = jobs[-1]["input"].setdefault("circuits", [dict(jobs[-1]["input"])])
        device.histograms = [{0: 1.0} for _ in circuits]

    monkeypatch.setattr(IonQDevice, "_submit_job", submit)
    return jobs


@pytest.mark.filterwarnings("ignore::pennylane_qndm.QNDMWarning")  # zeros are no real signal
def test_ionq_jobs_can_be_debiased_and_keep_to_their_size(mode, payloads, monkeypatch):
    monkeypatch.setattr(plug_ins, "_IONQ_JOB_GATES", 400)
    device = qml.device("ionq.qpu", 3, api_key="mock", error_mitigation={"debiasing": True})
    circuit = qml.QNode(wide, device, shots=10_000)
    estimate_gradient(circuit, mode=mode)(X)
    assert sum(job["shots"] * len(job["input"]["circuits"]) for job in payloads) <= 3 * 10_000
    for job in payloads:
        assert job["shots"] >= 500
        assert sum(len(entry["circuit"]) for entry in job["input"]["circuits"]) <= 400
    assert 0.5 <= estimate_resources(circuit, mode=mode)(X).jobs / len(payloads) <= 2


def test_ionq_is_sent_no_circuit_without_gates(payloads):
    device = qml.device("ionq.qpu", 1, api_key="mock")
    estimate_expval(qml.QNode(lambda: qml.expval(qml.Z(0)), device, shots=100))()
    assert all(entry["circuit"] for job in payloads for entry in job["input"]["circuits"])


@pytest.mark.filterwarnings("ignore:Options .* have no effect")
@pytest.mark.parametrize(
    ("twirling", "step"),
    [({"enable_gates": True}, 64), ({"enable_measure": True, "shots_per_randomization": 50}, 50)],
)
def test_twirling_rounds_nothing_up_and_repeats_are_compiled_once(twirling, step, monkeypatch):
    entries, compiled, run, transpile = [], [], SamplerV2.run, qiskit.transpile
    monkeypatch.setattr(
        SamplerV2, "run", lambda s, pubs: entries.extend(one_by_one(pubs)) or run(s, pubs)
    )
    monkeypatch.setattr(
        qiskit,
        "transpile",
        lambda batch, *a, **k: compiled.extend(batch) or transpile(batch, *a, **k),
    )
    estimate_gradient(qml.QNode(wide, ibm(3, twirling=twirling), shots=3000), argnum=[0, 1])(X)
    assert {shots % step for *_, shots in entries} == {0}
    assert 0.9 * 6000 < sum(shots for *_, shots in entries) <= 6000
    assert len(compiled) < len(entries)


@qml.transform
def flip_before_means(tape):
    means = [m for m in tape.measurements if isinstance(m, qml.measurements.ExpectationMP)]
    flips = [qml.BitFlip(0.1, wire) for m in means for wire in m.wires]
    return [tape.copy(operations=tape.operations + flips)], lambda results: results[0]


def test_noise_that_depends_on_the_measurement_warns(mode):
    flips = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.BitFlip, 0.1)}
    device = qml.device("default.mixed", wires=3)
    for noisy in (
        qml.add_noise(device, qml.NoiseModel({}, meas_map=flips)),
        flip_before_means(device),
    ):
        circuit = qml.QNode(pair, noisy, diff_method="qndm", gradient_kwargs={"mode": mode})
        with pytest.warns(QNDMWarning) as caught:
            derivative(circuit, ANGLE)
        assert any("depends on what is measured" in str(w.message) for w in caught)
