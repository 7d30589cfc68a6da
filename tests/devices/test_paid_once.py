"""Nothing is paid for twice, and no paid job is lost, whatever goes wrong around it."""

import copy
import shutil
import sqlite3
import subprocess
import sys
from contextlib import suppress
from pathlib import PureWindowsPath
from types import SimpleNamespace
from unittest import mock

import pennylane as qml
import pytest
from braket.tracking.tracking_context import broadcast_event
from braket.tracking.tracking_events import _TaskCreationEvent
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime import EstimatorV2, IBMBackend, QiskitRuntimeService, SamplerV2, Session
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_qndm import JournalError, QNDMWarning, qndm_device, read_journal
from pennylane_qndm.devices.plug_ins import describe
from pennylane_qndm.devices.qiskit_jobs import collected
from pennylane_qndm.devices.records import file_format
from pennylane_qndm.devices.records.open_files import Receipt, end_run
from pennylane_qndm.devices.regions import by_vendor
from tests.examples import X, small
from tests.machines import aws, ibm
from tests.truth import derivative

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::UserWarning:qiskit_ibm_runtime"
)


def one(x):
    qml.RY(x[0], 0)
    return qml.expval(qml.Z(0))


def kept(device, path, shots=100):
    return qml.QNode(one, qndm_device(device, journal=path), shots=shots)


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", [0, 1], ids=["forward", "derivative"])
def test_a_waiting_job_is_collected_without_a_file(failing, error, monkeypatch):
    jobs = []
    for kind in SamplerV2, EstimatorV2:

        def submit(self, pubs, run=kind.run):
            result = run(self, pubs).result()
            job = mock.Mock(
                **{"job_id.return_value": str(len(jobs)), "status.return_value": "DONE"}
            )
            job.result.side_effect = (
                [error(), error(), result] if len(jobs) == failing else [result]
            )
            jobs.append(job)
            return job

        monkeypatch.setattr(kind, "run", submit)
    backend = GenericBackendV2(3, noise_info=False, seed=1)
    backend.service = SimpleNamespace(job=lambda name: jobs[int(name)])
    circuit = kept(ibm(3, backend), None)
    for _ in range(2):
        with pytest.raises(error):
            derivative(circuit, X[:1])
    derivative(circuit, X[:1])
    assert len(jobs) == 2


def test_looking_for_a_job_leaves_the_instance_that_is_billed():
    def missing(*_, **__):
        raise RequestsApiError("not found", 404)

    clients = {name: SimpleNamespace(_instance=name, job_get=missing) for name in ("free", "paid")}
    service = SimpleNamespace(_api_clients=clients, _active_api_client=clients["free"])
    service.job = lambda name: QiskitRuntimeService.job(service, name)
    device = SimpleNamespace(backend=SimpleNamespace(service=service, name="ibm_mock"))
    assert collected(device, [], False, Receipt(earlier=["gone"])) == []
    assert service._active_api_client is clients["free"]


def test_bookkeeping_stops_no_replay(path):
    backend = GenericBackendV2(3, noise_info=False, seed=1)
    tagged = {"environment": {"job_tags": ["tuesday"]}}
    for settings in {"max_execution_time": 60}, {}, tagged, {"session": Session(backend)}:
        kept(ibm(3, backend, **settings), path)(X)
        end_run()
    for settings in {"tags": {"day": "monday"}}, {"poll_timeout_seconds": 5}:
        kept(aws(2, **settings)[0], path)(X)
        end_run()
    assert len(read_journal(path).jobs) == 2


def test_a_mistake_between_a_failure_and_its_repeat_erases_nothing():
    class Flaky(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            self.paid.append(0 if len(self.paid) == self.fails_at else len(circuits))
            if not self.paid[-1]:
                raise ConnectionError
            return super().execute(circuits, execution_config)

    def paid(fails_at, wires):
        (device := Flaky(wires=3, seed=1)).fails_at, device.paid = fails_at, []
        circuit = qml.QNode(lambda x, w: (qml.X(w), small(x))[1], qndm_device(device), shots=100)
        for wire in wires:
            with suppress(ConnectionError):
                try:
                    derivative(lambda x, wire=wire: circuit(x, wire), X)
                except qml.exceptions.WireError as error:
                    assert not hasattr(error, "__notes__")
        return sum(device.paid)

    assert paid(1, [0, "no such wire", 0]) == paid(None, [0])


def test_a_braket_task_is_on_record_while_it_waits(path):
    (device, service), seen = aws(1), []

    def queued(*args, run=service.run, **kwargs):
        broadcast_event(_TaskCreationEvent("arn:mock", 100, False, "qpu"))
        seen.extend(job.ids for job in read_journal(path).jobs)
        return run(*args, **kwargs)

    service.run = queued
    kept(device, path)(X)
    assert seen == [job.ids for job in read_journal(path).jobs] == [("arn:mock",)]


SECOND = """
import sys
from pathlib import Path
from pennylane_qndm.devices.records.file_format import Row, packed, write
row = Row(2, "", "", "2000-01-01", 1, 777, bytes(32), "2000-01-01", packed([0]), packed({}))
write(Path(sys.argv[1]), row, {})
"""


def test_no_write_replaces_the_job_of_a_process_that_passed_a_lost_lock(path, tmp_path_factory):
    circuit = kept(qml.device("default.qubit"), path)
    circuit(X)
    shutil.copytree(path.parent, tmp_path_factory.mktemp("copy") / "backup")
    subprocess.run([sys.executable, "-c", SECOND, path], check=True)
    circuit(2 * X)
    assert [job.shots for job in read_journal(path).jobs] == [100, 777, 100]


def test_a_row_that_is_too_large_blocks_no_other(path, monkeypatch):
    def limited(*args, connect=sqlite3.connect, **kwargs):
        (db := connect(*args, **kwargs)).setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 5000)
        return db

    def bits():
        qml.H(0)
        return qml.sample(wires=0)

    device = qndm_device(qml.device("default.qubit", seed=1), journal=path)
    monkeypatch.setattr(sqlite3, "connect", limited)
    with pytest.warns(QNDMWarning, match="too large"):
        qml.QNode(bits, device, shots=100_000)()
    qml.QNode(bits, device, shots=10)()
    assert [(j.shots, bool(j.finished)) for j in read_journal(path).jobs] == [
        (10**5, False),
        (10, True),
    ]


def test_a_windows_share_has_no_authority():
    with pytest.raises(sqlite3.OperationalError, match="unable to open"):
        file_format._connected(PureWindowsPath(r"\\server\home\run.db"))


def test_a_folder_without_locks_is_named(path, monkeypatch):
    def busy(_):
        (error := sqlite3.OperationalError("database is locked")).sqlite_errorname = "SQLITE_BUSY"
        raise error

    monkeypatch.setattr(file_format, "lock", busy)
    with pytest.raises(JournalError, match="no file locks"):
        kept(qml.device("default.qubit"), path)(X)


def test_a_write_asks_for_a_full_sync(path, monkeypatch):
    statements = []

    def traced(*args, connect=sqlite3.connect, **kwargs):
        (db := connect(*args, **kwargs)).set_trace_callback(statements.append)
        return db

    monkeypatch.setattr(sqlite3, "connect", traced)
    kept(qml.device("default.qubit"), path)(X)
    text = " ".join(statements)
    assert 0 < text.index("fullfsync = ON") < text.index("REPLACE INTO jobs")


def test_a_long_run_leaves_a_qubit_that_breaks_and_seldom_asks(monkeypatch):
    fake, api, service, clock = FakeManilaV2(), mock.Mock(), mock.Mock(), [0]
    raw = fake._load_json(fake.props_filename)
    api.backend_properties.side_effect = lambda *_, **__: copy.deepcopy(raw)
    service._get_api_client().backend_configuration.return_value = fake._load_json(
        fake.conf_filename
    )
    monkeypatch.setattr(by_vendor, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    device = qml.device("qiskit.remote", 3, backend=IBMBackend(fake.configuration(), service, api))

    def used():
        layout = describe(device, [qml.tape.make_qscript(small)(X)]).placement.layout
        return layout[0], layout[1]

    qubit = [used() for _ in range(5)][-1][0]
    next(p for p in raw["qubits"][qubit] if p["name"] == "readout_error")["value"] = 1.0
    assert api.backend_properties.call_count == 2
    clock[0] += 600
    assert qubit not in used()
