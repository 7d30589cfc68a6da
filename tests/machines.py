"""Real plug-ins on fake back ends and mocks. Nothing here contacts a service."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
from braket.aws import AwsDeviceType
from braket.device_schema import DeviceActionType
from braket.device_schema.standardized_gate_model_qpu_device_properties_v1 import (
    StandardizedGateModelQpuDeviceProperties,
)
from braket.devices import LocalSimulator
from braket.program_sets import ProgramSet
from pennylane_ionq.device import IonQDevice
from qiskit.providers.fake_provider import GenericBackendV2


class Misreading(qml.devices.DefaultQubit):
    """Perfect gates, and no stated errors. ``chances`` are those of misreading a 0 and a 1.

    Each is a number, or has one for each wire.
    """

    def __init__(self, wires, *chances):
        super().__init__(wires=wires, seed=1)
        self.chances = np.array([np.broadcast_to(x, wires) for x in (chances[0], chances[-1])])
        self.flips, self.known = np.random.default_rng(7), {}

    def execute(self, circuits, execution_config=None):
        return tuple(map(self.misread, circuits))

    def misread(self, circuit):
        (wanted,) = circuit.measurements
        gates, wires = circuit.operations + wanted.diagonalizing_gates(), wanted.wires
        exact = qml.tape.QuantumScript(gates, [qml.probs(wires)])
        if exact.hash not in self.known:
            self.known[exact.hash] = super().execute((exact,))[0]
        table = self.known[exact.hash]
        outcomes = self.flips.choice(len(table), circuit.shots.total_shots, p=table)
        bits = outcomes[:, None] >> np.arange(len(wires))[::-1] & 1
        bits ^= self.flips.random(bits.shape) < self.chances[bits, list(wires)]
        return wanted.process_samples(bits, wires)


def ibm(wires, backend=None, **settings):
    """``qiskit.remote`` on a noiseless chip on which every pair is coupled."""
    count = wires if isinstance(wires, int) else len(wires)
    backend = backend or GenericBackendV2(count, noise_info=False, seed=1)
    backend.set_options(seed_simulator=1)
    return qml.device("qiskit.remote", wires=wires, backend=backend, seed_transpiler=1, **settings)


class AwsService:
    """Stands in for an ``AwsDevice``: it runs tasks on Braket's local simulator, and lists them."""

    name, arn, type = "mock", "mock", AwsDeviceType.QPU

    def __init__(self, program_sets, graph):
        self._simulator, self.tasks, self.aws_session = LocalSimulator(), [], mock.Mock()
        local = self._simulator.properties
        actions = {DeviceActionType.OPENQASM: local.action[DeviceActionType.OPENQASM]}
        if program_sets:
            limits = dict(
                zip(["maximumExecutables", "maximumTotalShots"], program_sets, strict=True)
            )
            actions[DeviceActionType.OPENQASM_PROGRAM_SET] = SimpleNamespace(**limits)
        connectivity = SimpleNamespace(fullyConnected=graph is None, connectivityGraph=graph or {})
        self.properties = SimpleNamespace(
            action=actions,
            service=SimpleNamespace(shotsRange=(1, 100_000)),
            paradigm=SimpleNamespace(connectivity=connectivity, nativeGateSet=["rx", "ry", "cz"]),
        )

    def run(self, task, shots=None, inputs=None, **_):
        if isinstance(task, ProgramSet):
            limits = self.properties.action[DeviceActionType.OPENQASM_PROGRAM_SET]
            assert task.total_executables <= limits.maximumExecutables
            assert task.total_shots <= limits.maximumTotalShots
            shots = task.total_shots
        self.tasks.append(task)
        return self._simulator.run(task, shots=shots, inputs=inputs)

    def run_batch(self, tasks, shots=None, inputs=None, **_):
        ran = list(map(self.run, tasks, [shots] * len(tasks), inputs or [None] * len(tasks)))
        return SimpleNamespace(
            tasks=ran, unsuccessful=[], results=lambda **_: [task.result() for task in ran]
        )


def braket_errors(pairs, readouts):
    """Braket's standardized properties, from the error of each pair and of each qubit's readout."""

    def listed(kind, error, **more):
        return [{"fidelityType": {"name": kind}, "fidelity": 1 - error, **more}]

    return StandardizedGateModelQpuDeviceProperties(
        oneQubitProperties={
            str(qubit): {
                **{time: {"value": 1e-4, "unit": "S"} for time in ("T1", "T2")},
                "oneQubitFidelity": listed("READOUT", error),
            }
            for qubit, error in enumerate(readouts)
        },
        twoQubitProperties={
            f"{a}-{b}": {"twoQubitGateFidelity": listed("RB", error, gateName="CZ")}
            for (a, b), error in pairs.items()
        },
    )


def aws(wires, program_sets=None, graph=None, errors=None, **settings):
    """``braket.aws.qubit``, and the mock behind it. ``program_sets`` is (circuits, shots)."""
    service = AwsService(program_sets, graph)
    service.properties.standardized = errors
    if settings.get("verbatim"):
        action = service.properties.action[DeviceActionType.OPENQASM].copy(deep=True)
        action.supportedPragmas.append("verbatim")
        service.properties.action[DeviceActionType.OPENQASM] = action
    with mock.patch("braket.pennylane_plugin.braket_device.AwsDevice", return_value=service):
        return qml.device(
            "braket.aws.qubit", wires, device_arn="mock", shots=1000, **settings
        ), service


def ionq(wires, monkeypatch, noise=None, **settings):
    """``ionq.qpu`` with its service mocked by a simulator, and the shots of each job.

    ``noise`` holds the chances that a two-qubit gate depolarises a wire, and that a bit is misread.
    """
    jobs, circuits = [], []

    def noisy(gates, wires):
        for gate in gates:
            yield gate
            if len(gate.wires) == 2:
                yield qml.DepolarizingChannel(noise[0], gate.wires[1:])
        yield from (qml.BitFlip(noise[1], [wire]) for wire in wires)

    def submit(device):
        jobs.append(device.job["shots"])
        simulator = qml.device("default.mixed" if noise else "default.qubit", device.wires)
        tapes = [
            qml.tape.QuantumScript(
                noisy(gates, device.wires) if noise else gates, [qml.probs(device.wires[::-1])]
            )
            for gates in circuits
        ]
        rng, histograms = np.random.default_rng(len(jobs)), []
        for chances in qml.execute(tapes, simulator, cache=bool(noise)):
            histograms.append(dict(enumerate(rng.multinomial(jobs[-1], chances) / jobs[-1])))
        device.histograms = histograms
        circuits.clear()

    def record(device, operations, circuit_index, rotations=()):
        circuits.append([*operations, *rotations])

    monkeypatch.setattr(IonQDevice, "batch_apply", record)
    monkeypatch.setattr(IonQDevice, "_submit_job", submit)
    return qml.device("ionq.qpu", wires, api_key="mock", **settings), jobs


def one_by_one(pubs):
    """Qiskit's entries, each repeated for every row of its array of values."""
    tables = (next((x for x in pub if isinstance(x, dict)), {(): [()]}) for pub in pubs)
    return [
        pub for pub, table in zip(pubs, tables, strict=True) for _ in next(iter(table.values()))
    ]
