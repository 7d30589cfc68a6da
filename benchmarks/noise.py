"""Molecules on noisy back ends, against parameter shift at equal total shots. It needs Qiskit."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm import VisibilityWarning, estimate_gradient, qndm_grad
from pennylane_qndm.analysis.baselines import parameter_shift
from pennylane_qndm.analysis.sampling import GroupedSampler
from pennylane_qndm.devices.plug_ins import describe

from .depolarising import elementary, simulate
from .problems import exact_gradient, problem, qnode_of
from .replay import Replay
from .shots import baseline_of

Row = dict[str, Any]

SHOTS = 10_000


def _aer(error: float) -> Any:
    from qiskit_aer import noise

    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(error, 2), ["cx"])
    settings = {"noise_model": model, "method": "density_matrix", "optimization_level": 0}
    return qml.device("qiskit.aer", wires=9, seed_simulator=1, **settings)


def agreement() -> Iterable[Row]:
    """The fast simulator against 10⁶ shots on Aer, on detector circuits of H₄."""
    tape = problem("H4 layered").copy(shots=SHOTS)
    circuits = qndm_grad(tape, argnum=11, max_gates=300, calibrate=True)[0][::4]
    plain = [c.copy(operations=list(elementary(c.operations)), shots=10**6) for c in circuits]
    for circuit, result in zip(plain, qml.execute(plain, _aer(0.002)), strict=True):
        yield {
            "Aer": float(result),
            "fast": simulate(circuit, 0.002),
            "noiseless": simulate(circuit, 0),
        }


def depolarising(seed: int = 0, errors: Iterable[float] = (0.002, 0.005)) -> Iterable[Row]:
    """RMS error / circuits for H₄, with the cap that the manual advises for each gate error."""
    tape = problem("H4 layered", seed)
    wanted, truth = [(i,) for i in tape.trainable_params], exact_gradient(tape)
    shift, baseline = parameter_shift(tape, wanted), baseline_of("H4 layered", seed)
    for error in errors:
        cap, run = round(0.6 / error), partial(simulate, error=error)
        bias = shift.combine(np.array(list(map(run, shift.tapes)))) - truth
        theirs = np.sqrt(np.mean(bias**2) + baseline.equal / SHOTS / len(truth))
        row = {"gate error": f"{error:.1%}", "max_gates": cap}
        row["parameter shift"] = f"{theirs:.2g} / {len(shift.tapes) * baseline.groups:,}"
        replay = Replay(tape, wanted, truth, device=(describe(_aer(error)), partial(map, run)))
        for mode in "standard", "hybrid":
            result = replay.accuracy(SHOTS, 2, mode=mode, max_gates=cap)
            ours = np.sqrt(result.squared_error / len(truth))
            row[mode] = f"{ours:.2g} / {result.all_circuits:,}"
            row[f"{mode} over shift"] = ours / theirs
        yield row


def fake_ibm() -> Iterable[Row]:
    """H₃⁺, routed on to the coupling map of IBM's Torino, and sampled under its measured errors."""
    import pennylane_qiskit.qiskit_device_legacy as plug_in
    from qiskit import transpile
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime.fake_provider import FakeTorino

    backend = AerSimulator.from_backend(FakeTorino(), method="density_matrix")
    settings = {"optimization_level": 1, "seed_transpiler": 1, "seed_simulator": 1}
    device = qml.device("qiskit.aer", wires=7, backend=backend, **settings)
    # This device turns routing off, and qiskit.remote would load the noise model for each circuit.
    plug_in.transpile = lambda *args, routing_method, **kwargs: transpile(*args, **kwargs)
    tape = problem("H3+ layered")
    truth = exact_gradient(tape)

    def row(method: str, values: np.ndarray, circuits: int) -> Row:
        error = float(np.sqrt(np.mean((values - truth) ** 2)))
        return {"method": method, "RMS error": error, "circuits": circuits}

    yield row("a gradient of zeros", 0 * truth, 0)
    sampler = GroupedSampler(parameter_shift(tape, [(i,) for i in tape.trainable_params]))
    yield row(
        "parameter shift",
        sampler.run(device, SHOTS * len(truth) // len(sampler))[:, 0],
        len(sampler),
    )
    qnode, angles = qnode_of(tape, "qndm", SHOTS)
    for mode in "standard", "hybrid":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VisibilityWarning)
            result = estimate_gradient(qnode.update(device=device), mode=mode, max_gates=75)(angles)
        yield row(f"{mode}, max_gates=75", result.value, result.circuits)
