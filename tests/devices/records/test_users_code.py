"""For a class that the package does not know, other code is another machine."""

import pennylane as qml
import pytest

from pennylane_qndm import qndm_device, read_journal
from pennylane_qndm.devices.records.open_files import end_run

SCRIPT = """
import pennylane as qml
NOISE = {{"flip": {table}}}

def flips():
    return {helper} + NOISE["flip"]

def made(enclosed):
    class Noisy(qml.devices.DefaultMixed):
        FLIP, calls = {attribute}, []
        CHANNEL = qml.noise.partial_wires(qml.BitFlip, {model})
        MODEL = qml.NoiseModel({{qml.noise.op_eq(qml.X): CHANNEL}})
        del CHANNEL

        def execute(self, circuits, execution_config=None, more={default}):
            self.calls.append(1)
            chance = self.FLIP + enclosed + flips() + more + {literal}
            noisy = [c.copy(operations=[*c.operations, qml.BitFlip(chance, 0)]) for c in circuits]
            return super().execute(noisy, execution_config)
    return Noisy(wires=1)

device = made({closure})
extra, execute = {attached}, device.execute
device.execute = lambda *args: execute(*args) if extra < 1 else None
"""
PLACES = "table", "helper", "attribute", "model", "default", "literal", "closure", "attached"


def run(path, comment="", **changes):
    names = {"__name__": "script"}
    exec(comment + SCRIPT.format(**dict.fromkeys(PLACES, 0.01) | changes), names)
    circuit = qml.QNode(
        lambda: qml.expval(qml.Z(0)), qndm_device(names["device"], journal=path), shots=10
    )
    circuit(), circuit()
    end_run()
    return len(read_journal(path).jobs)


@pytest.mark.parametrize("place", PLACES)
def test_changed_noise_is_measured_again(place, path):
    assert run(path) == run(path, comment="# moves every line\n") == 2
    assert run(path, **{place: 0.2}) == 4
