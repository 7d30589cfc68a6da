"""Do the error bars hold on IBM's small fake chips? It needs Qiskit.

The circuits go through ``qiskit.remote`` and its compiler. In place of Aer's sampler, each distinct
circuit's density matrix is found once, under Aer's own noise model of the chip, and then sampled.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from itertools import pairwise
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import networkx as nx
import numpy as np
import pennylane as qml

from pennylane_qndm import VisibilityWarning, estimate_expval, estimate_gradient
from pennylane_qndm.options import MODES

from . import everyday, problems
from .everyday import Instance, Rng
from .trust import true_derivatives

# The noise model's constants were set on the first chips. The others are reported.
DEVELOPED_ON = ("Nairobi", "Manila", "Lima", "Athens")
REPORTED = ("Belem", "Casablanca", "Jakarta", "Rome", "Santiago", "Vigo")
BUDGETS = (10**3, 10**4, 10**5)
# Each gradient is repeated until it has given this many intervals.
INTERVALS = 24


def _layers(observable: Any, rng: Rng) -> Instance:
    wires = len(observable.wires)

    def circuit(x: Any) -> Any:
        qml.AngleEmbedding(x[:wires], range(wires), rotation="Y")
        for pair in pairwise(range(wires)):
            qml.CNOT(pair)
        qml.AngleEmbedding(x[wires:], range(wires), rotation="Y")
        return qml.expval(observable)

    return Instance(circuit, wires, rng.uniform(-np.pi, np.pi, 2 * wires))


def _trained(start: Instance) -> Instance:
    """The same problem after some steps of descent, where the terms are large and slopes small."""
    qnode, optimiser, x = start.qnode(), qml.AdamOptimizer(0.2), qml.numpy.array(start.x)
    for _ in range(15):
        x = optimiser.step(qnode, x)
    return Instance(start.circuit, start.wires, np.array(x))


PROBLEMS: dict[str, Callable[[Rng], Instance]] = {
    "H₂, layers": lambda rng: _layers(problems.molecule("H2")[0], rng),
    "H₂, layers, trained": lambda rng: _trained(_layers(problems.molecule("H2")[0], rng)),
    "H₂, excitations": partial(everyday.molecule, spread=0.3, sizes=(2,)),
    "Heisenberg, layers": lambda rng: _layers(problems.heisenberg(3), rng),
    "Ising, shared angles": partial(everyday.ising, sites=4, depth=1),
    "QAOA on a ring": lambda rng: everyday.qaoa(nx.cycle_graph(4), rng, depth=1),
}


@contextmanager
def quickly_sampled(backend: Any, seed: int = 0) -> Iterator[None]:
    """Inside the block, the Sampler's jobs run under the back end's noise model."""
    from qiskit.primitives import BitArray, DataBin
    from qiskit.quantum_info import Operator, SuperOp
    from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
    from qiskit_ibm_runtime import SamplerV2

    target, rng = backend.target, np.random.default_rng(seed)
    errors = {(n, tuple(q)): SuperOp(e).data for n, q, e in basic_device_gate_errors(target=target)}
    misreads = {q: e.probabilities for (q,), e in basic_device_readout_errors(target=target)}
    known: dict[Hashable, np.ndarray] = {}

    def chances(circuit: Any) -> np.ndarray:
        steps = [(s, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data]
        steps = [(step, on) for step, on in steps if step.name != "barrier"]
        if (key := tuple((s.name, on, *s.params, *s.clbits) for s, on in steps)) in known:
            return known[key]
        used = sorted({qubit for _, on in steps for qubit in on})
        state, read = np.eye(1, 4 ** len(used), dtype=complex).reshape([2] * 2 * len(used)), {}
        for step, on in steps:
            if step.name == "measure":
                read[circuit.find_bit(step.clbits[0]).index] = on[0]
                continue
            unitary = Operator(step.operation).data
            channel = np.kron(unitary.conj(), unitary)
            channel = errors.get((step.name, on), np.eye(len(channel))) @ channel
            axes = [used.index(q) + side for side in (0, len(used)) for q in on[::-1]]
            moved = np.moveaxis(state, axes, range(len(axes)))
            moved = (channel @ moved.reshape(len(channel), -1)).reshape(moved.shape)
            state = np.moveaxis(moved, range(len(axes)), axes)
        order = [read[bit] for bit in sorted(read, reverse=True)]
        table = np.einsum(state.real, [*used, *used], order)
        table = reduce(lambda p, q: np.tensordot(p, misreads[q], (0, 0)), order, table)
        return known.setdefault(key, np.maximum(table.ravel(), 0) / np.maximum(table, 0).sum())

    def run(_: Any, pubs: Sequence[tuple]) -> Any:
        results = []
        for circuit, values, shots in pubs:
            rows = list(map(tuple, next(iter(values.values()))))
            distinct = {row: chances(circuit.assign_parameters(row)) for row in set(rows)}
            tables = map(distinct.__getitem__, rows)
            outcomes = np.array([rng.choice(len(table), shots, p=table) for table in tables])
            bits = BitArray(outcomes.astype(np.uint8)[..., None], circuit.num_clbits)
            results.append(SimpleNamespace(data=DataBin(bits=bits, shape=bits.shape)))
        return SimpleNamespace(job_id=lambda: "mock", result=lambda: results)

    with patch.object(SamplerV2, "run", run):
        yield


def errors_and_bars(
    chip: str, kind: str, methods: Iterable[str]
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each budget and method, which is a mode or ``"value"``. Each chip has its own angles."""
    from qiskit_ibm_runtime import fake_provider

    backend = getattr(fake_provider, f"Fake{chip}V2")()
    seed = [(DEVELOPED_ON + REPORTED).index(chip), list(PROBLEMS).index(kind)]
    instance = PROBLEMS[kind](np.random.default_rng(seed))
    device = qml.device("qiskit.remote", wires=5, backend=backend, seed_transpiler=1)
    truths = {"value": instance.qnode()(instance.x), "slopes": true_derivatives(instance, 1)}
    repeats = INTERVALS // len(instance.x)
    with quickly_sampled(backend, seed[0]), warnings.catch_warnings():
        warnings.simplefilter("ignore", VisibilityWarning)
        for budget in BUDGETS:
            qnode = qml.QNode(instance.circuit, device, shots=[budget] * repeats)
            for method in methods:
                is_value = method == "value"
                measure = estimate_expval if is_value else partial(estimate_gradient, mode=method)
                result = measure(qnode)(instance.x)
                errors = np.array(result.value) - truths["value" if is_value else "slopes"]
                yield method, errors, np.array(result.standard_error)


def table(
    chips: Sequence[str] = REPORTED, methods: Sequence[str] = ("value", *MODES)
) -> Iterable[dict[str, Any]]:
    """The coverage, and the RMS bar over the RMS error as a mean over the chips and budgets."""
    for kind in PROBLEMS:
        runs = [run for chip in chips for run in errors_and_bars(chip, kind, methods)]
        for method in methods:
            own = [(errors, bars) for name, errors, bars in runs if name == method]
            held = [np.mean(np.abs(errors) <= 1.96 * bars + 1e-9) for errors, bars in own]
            ratios = [np.linalg.norm(bars) / np.linalg.norm(errors) for errors, bars in own]
            yield {
                "problem": kind,
                "method": method,
                "coverage": f"{np.mean(held):.0%}",
                "at the worst budget": f"{np.reshape(held, (-1, len(BUDGETS))).mean(0).min():.0%}",
                "bar over error": float(np.exp(np.mean(np.log(ratios)))),
            }
