"""Chips with broken parts, at their full size. IBM's are fake back ends, and Braket's is a mock."""

from functools import cache
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
from braket.device_schema import standardized_gate_model_qpu_device_properties_v3 as properties_v3
from pennylane_qiskit.remote import RemoteDevice
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_ibm_runtime import EstimatorV2, SamplerV2, fake_provider

from pennylane_qndm import (
    OptionError,
    UnsupportedError,
    estimate_expval,
    estimate_gradient,
    estimate_resources,
)
from pennylane_qndm.devices.plug_ins import describe
from tests.machines import aws, braket_errors, ibm
from tests.truth import derivative, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore::UserWarning:qiskit_ibm_runtime",
    "ignore::pennylane_qndm.VisibilityWarning",
)


@cache
def fake(name):
    return getattr(fake_provider, f"Fake{name}")()


class Withheld(Exception):
    """Ends a call in place of a job that is too wide to simulate."""


@pytest.fixture
def first_job(monkeypatch):
    """A function that makes a call, and returns the compiled circuits of its first job."""
    circuits = []

    def withhold(self, pubs, **_):
        circuits[:] = [pub[0] if isinstance(pub, tuple) else pub for pub in pubs]
        raise Withheld

    for primitive in SamplerV2, EstimatorV2:
        monkeypatch.setattr(primitive, "run", withhold)

    def run(call, *args):
        with pytest.raises(Withheld):
            call(*args)
        return list(circuits)

    return run


def errors_in(circuit, backend, width=(1, 2)):
    steps = (s for s in circuit.data if s.name != "barrier" and len(s.qubits) in width)
    on = ((s.name, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in steps)
    return [backend.target[name][qubits].error or 0 for name, qubits in on]


@qml.QueuingManager.stop_recording()
def heisenberg(sites):
    return qml.spin.heisenberg("chain", [sites])


def chain(x):
    for wire, angle in enumerate(x):
        qml.RY(angle, wire)
    for pair in pairwise(range(len(x))):
        qml.CNOT(pair)
    return qml.expval(heisenberg(len(x)))


def ring(x):
    qml.BasicEntanglerLayers(qml.math.stack([x, x]), range(len(x)))
    return qml.expval(qml.Z(0) @ qml.Z(1))


def entangling(x):
    qml.StronglyEntanglingLayers(np.ones((2, len(x), 3)) * x[:, None], range(len(x)))
    return qml.expval(qml.Z(0) + qml.X(len(x) - 1))


@pytest.mark.parametrize(
    ("name", "wires", "qfunc", "width", "mode"),
    [
        ("Fez", 156, chain, 12, "standard"),
        ("Fez", 156, ring, 40, "reversed"),
        ("Torino", 31, ring, 30, "standard"),
        ("Torino", 133, entangling, 24, "auto"),
        ("Sherbrooke", 71, chain, 70, "standard"),
        ("Sherbrooke", 127, entangling, 50, "hybrid"),
    ],
)
def test_no_circuit_uses_a_broken_part(name, wires, qfunc, width, mode, first_job):
    device = qml.device("qiskit.remote", wires=wires, backend=fake(name))
    circuit, x = qml.QNode(qfunc, device, diff_method="qndm", shots=1000), np.ones(width)
    ours = first_job(estimate_gradient(circuit, mode=mode, argnum=[1, width // 2]), x)
    assert len({tuple(c.layout.initial_index_layout(filter_ancillas=True)) for c in ours}) == 1
    for compiled in [*ours, *first_job(circuit, x)]:
        assert max(errors_in(compiled, fake(name))) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_plain_call_is_placed_as_the_plug_in_places_it(seed, first_job):
    device = qml.device("qiskit.remote", wires=31, backend=fake("Torino"), seed_transpiler=seed)
    (ours,), (theirs,) = (
        first_job(qml.QNode(ring, device, diff_method=method, shots=100), np.ones(30))
        for method in ("qndm", "parameter-shift")
    )
    assert sum(errors_in(ours, fake("Torino"))) <= sum(errors_in(theirs, fake("Torino"))) + 1e-9


@pytest.mark.parametrize(
    ("layout", "error", "cause"),
    [
        ([26, 27, 28, 29], OptionError, r"wires \[1, 2\] lie on the broken pair \[27, 28\]"),
        ([29, 30, 31, 32], UnsupportedError, "only broken pairs link"),
    ],
)
def test_users_layout_on_a_broken_part_is_refused_before_any_job(layout, error, cause, first_job):
    device = qml.device("qiskit.remote", wires=4, backend=fake("Fez"), initial_layout=layout)
    with pytest.raises(error, match=f"initial_layout.*{cause}"):
        derivative(qml.QNode(chain, device, diff_method="qndm", shots=100), np.ones(3))


def test_users_layout_on_a_broken_qubit_is_refused(first_job):
    device = qml.device("qiskit.remote", wires=2, backend=fake("Torino"), initial_layout=[86, 0])
    with pytest.raises(OptionError, match=r"broken qubit \[86\]"):
        qml.QNode(chain, device, diff_method="qndm", shots=100)(np.ones(2))


@pytest.mark.parametrize("layout", [None, list(range(156))], ids=["free", "fixed"])
def test_connectivity_of_the_whole_chip_loses_its_broken_pairs(layout, first_job):
    def qfunc(x):
        qml.RY(x, 26)
        qml.CNOT([26, 27])
        return qml.expval(qml.X(26) + qml.Z(27) @ qml.X(28))

    device = qml.device("qiskit.remote", wires=156, backend=fake("Fez"), initial_layout=layout)
    pairs = list(fake("Fez").coupling_map)
    gradient = estimate_gradient(qml.QNode(qfunc, device, shots=1000), connectivity=pairs)
    for compiled in first_job(gradient, 0.3):
        assert max(errors_in(compiled, fake("Fez"))) < 0.5


def test_wide_device_plans_by_the_errors_of_a_good_region():
    target = fake("Torino").target
    device = qml.device("qiskit.remote", wires=133, backend=fake("Torino"))
    info = describe(device, [qml.tape.make_qscript(chain)(np.ones(6))])
    qubits = [info.placement.layout[wire] for wire in info.chip.graph]
    readouts = [target["measure"][qubit,].error for qubit in qubits]
    assert len(qubits) == 7
    assert info.chip.readout_error == pytest.approx(np.mean(readouts))
    assert info.chip.readout_error < np.median([p.error for p in target["measure"].values()])
    assert info.chip.gate_error < 4 / 3 * np.median([p.error for p in target["cz"].values()])


class Subclass(RemoteDevice):
    pass


@pytest.mark.parametrize("kind", ["transform", "subclass", "all pairs"])
def test_every_circuit_reads_a_wire_from_the_same_qubit(kind, monkeypatch):
    homes, run = set(), SamplerV2.run

    def spy(self, pubs, **settings):
        circuits = (pub[0] if isinstance(pub, tuple) else pub for pub in pubs)
        homes.update(tuple(c.layout.final_index_layout()[:2]) for c in circuits)
        return run(self, pubs, **settings)

    monkeypatch.setattr(SamplerV2, "run", spy)
    backend = GenericBackendV2(5, seed=3) if kind == "all pairs" else fake("ManilaV2")
    device = Subclass(3, backend) if kind == "subclass" else ibm(3, backend)
    device = qml.transforms.cancel_inverses(device) if kind == "transform" else device
    backend.set_options(seed_simulator=1)
    x, before = np.array([0.4, 1.1]), repr(device._transpile_args)
    result = estimate_expval(qml.QNode(chain, device), forward_budget=20_000)(x)
    truth = qml.QNode(chain, qml.device("default.qubit"))(x)
    assert abs(result.value - truth) < 3.5 * result.standard_error < 0.1
    assert len(homes) == 1
    assert repr(device._transpile_args) == before


class OwnCompiler(RemoteDevice):
    def compile_circuits(self, circuits):
        return super().compile_circuits(circuits)


@pytest.mark.parametrize("kind", ["routed", "SWAP", "own compiler"])
def test_readout_is_not_corrected_where_wires_may_move(kind):
    def qfunc(x):
        qml.RY(x, 0)
        for pair in [(0, 1), (1, 2), (2, 0)][: 3 if kind == "routed" else 2]:
            (qml.SWAP if kind == "SWAP" else qml.CNOT)(pair)
        return qml.expval(qml.Z(0) + qml.Z(1) + qml.Z(2))

    (backend := fake("ManilaV2")).set_options(seed_simulator=1)
    device = OwnCompiler(3, backend) if kind == "own compiler" else ibm(3, backend)
    result = estimate_expval(qml.QNode(qfunc, device), forward_budget=20_000)(0.3)
    assert result.circuits == (1 if kind == "SWAP" else 4)  # one, and CNOTs are twirled
    truth = qml.QNode(qfunc, qml.device("default.qubit"))(0.3)
    assert 0.03 < abs(result.value - truth) < 2 * result.standard_error


def braket_line(wires, **settings):
    """A line of qubits on which (1, 2) and the qubit 7 are broken, and 3 to 6 are best."""
    pairs = {(a, a + 1): 1.0 if a == 1 else 0.002 if 3 <= a < 6 else 0.02 for a in range(8)}
    errors = braket_errors(pairs, [0.03] * 3 + [0.01] * 4 + [0.5, 0.03])
    return aws(wires, graph={str(a): [str(b)] for a, b in pairs}, errors=errors, **settings)


def test_braket_circuits_move_to_a_good_region():
    np.random.seed(1)
    (device, service), x = braket_line(9), np.array([0.4, 1.1, 2.0])
    chip = describe(device, [qml.tape.make_qscript(chain)(x)]).chip
    assert chip.gate_error < 0.02
    assert chip.readout_error < 0.02
    circuit = qml.QNode(chain, device, diff_method="qndm", shots=1000)
    result = estimate_gradient(circuit, argnum=1)(x)
    assert abs(result.value[1] - exact(chain, x)[1]) < 3.5 * result.standard_error[1]
    # The variance of three groups of two terms is at most 12.
    assert abs(circuit(x) - qml.QNode(chain, qml.device("default.qubit"))(x)) < 3.5 * 0.11
    steps = (step for task in service.tasks for step in task.instructions)
    used = {int(qubit) for step in steps if step.operator.name != "I" for qubit in step.target}
    assert used <= {2, 3, 4, 5, 6}


def test_braket_device_with_no_room_is_refused():
    device, service = braket_line(4, disable_qubit_rewiring=True)
    with pytest.raises(UnsupportedError, match="more wires"):
        derivative(qml.QNode(chain, device, diff_method="qndm", shots=100), np.ones(3))
    assert not service.tasks


def test_braket_service_may_rewire_around_a_broken_pair():
    np.random.seed(1)
    x = np.array([0.4, 1.1, 2.0])
    circuit = qml.QNode(chain, braket_line(4)[0], diff_method="qndm", shots=1000)
    result = estimate_gradient(circuit, argnum=1)(x)
    assert abs(result.value[1] - exact(chain, x)[1]) < 3.5 * result.standard_error[1]
    assert abs(circuit(x) - qml.QNode(chain, qml.device("default.qubit"))(x)) < 3.5 * 0.11
    with pytest.raises(UnsupportedError, match="too few working qubits"):
        estimate_gradient(qml.QNode(chain, braket_line(7)[0], shots=100))(np.ones(6))


def test_braket_wires_that_no_pairs_join_need_rewiring():
    graph = {"0": ["5"], "5": ["1"], "1": ["2"]}
    device, service = aws(3, graph=graph, disable_qubit_rewiring=True)
    with pytest.raises(UnsupportedError, match="disable_qubit_rewiring"):
        derivative(qml.QNode(chain, device, diff_method="qndm", shots=100), np.ones(2))
    assert not service.tasks
    assert estimate_resources(qml.QNode(chain, aws(3, graph=graph)[0], shots=100))(np.ones(2)).jobs


def test_brakets_optional_fields_may_be_missing():
    untyped = [{"fidelity": 0.98, "unit": "fraction"}]
    errors = properties_v3.StandardizedGateModelQpuDeviceProperties(
        oneQubitProperties={"0": {"oneQubitFidelity": untyped}}, readoutFidelity=untyped
    )
    device, service = aws(3, errors=errors)
    service.properties.service.shotsRange = None
    chip = describe(device, [qml.tape.make_qscript(chain)(np.ones(2))]).chip
    assert (chip.gate_error, chip.readout_error) == (None, pytest.approx(0.02))


def out_of_service(dead):
    """A line of five qubits. IBM lists no error for a dead one, and drops all its gates."""
    backend = GenericBackendV2(5, coupling_map=list(pairwise(range(5))), seed=1)
    whole, backend._target = backend.target, Target(num_qubits=5)
    for name in whole.operation_names:
        kept = {qubits: listed for qubits, listed in whole[name].items() if dead not in qubits}
        backend.target.add_instruction(whole.operation_from_name(name), kept)
    return backend


@pytest.mark.parametrize(("dead", "mode"), [(0, "standard"), (1, "auto"), (4, "hybrid")])
@pytest.mark.parametrize("settings", [{}, {"optimization_level": 0}], ids=str)
def test_qubit_out_of_service_is_avoided(dead, mode, settings, first_job):
    device = qml.device("qiskit.remote", wires=5, backend=out_of_service(dead), **settings)
    circuit, x = qml.QNode(chain, device, diff_method="qndm", shots=1000), np.ones(2)
    for compiled in [*first_job(estimate_gradient(circuit, mode=mode), x), *first_job(circuit, x)]:
        assert dead not in {compiled.find_bit(q).index for step in compiled for q in step.qubits}


def test_users_layout_on_a_qubit_out_of_service_is_refused():
    device = qml.device("qiskit.remote", 3, backend=out_of_service(1), initial_layout=[0, 1, 2])
    with pytest.raises(OptionError, match=r"broken qubit \[1\]"):
        derivative(qml.QNode(chain, device, diff_method="qndm", shots=100), np.ones(2))


def test_new_calibration_gives_a_new_placement():
    backend = GenericBackendV2(6, coupling_map=list(pairwise(range(6))), seed=1)
    tape = qml.tape.make_qscript(chain)(np.ones(2))
    device = ibm(2, backend)
    pair = tuple(sorted(describe(device, [tape]).placement.layout.values()))
    backend.target["cx"][pair].error = 1.0
    assert tuple(sorted(describe(device, [tape]).placement.layout.values())) != pair


def test_bill_for_a_wide_device_is_that_of_its_region():
    device = qml.device("qiskit.remote", wires=156, backend=fake("Fez"))
    bill = estimate_resources(qml.QNode(chain, device, shots=1000), mode="standard")(np.ones(5))
    assert (bill.qndm.qubits, bill.routing_known) == (6, True)
