"""Two-qubit gates in the couplings of a gradient, and the time that planning takes."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from statistics import mean
from time import perf_counter
from timeit import timeit
from typing import Any

from pennylane_qndm import qndm_grad
from pennylane_qndm.circuits.couplings import couplers
from pennylane_qndm.circuits.couplings.counting import GateCounter
from pennylane_qndm.circuits.couplings.operation import DetectorCoupling
from pennylane_qndm.circuits.paulis import spectra
from pennylane_qndm.options import MODES

from .noise import LINE
from .problems import problem

Row = dict[str, Any]


def gates() -> Iterable[Row]:
    """The CNOTs of each coupling in the standard mode's circuits, and the time to make those."""
    for name in "H4", "H2O", "LiH", "H6":
        tape = problem(f"{name} layered").copy(shots=10_000)
        line = list(pairwise(range(len(tape.wires) + 1)))  # the detector follows the last wire
        ways: dict[str, dict[str, Any]] = {
            "term by term, all pairs": {"synthesis": "compact"},
            "network, all pairs": {},
            "network, a line": {"connectivity": line},
        }
        for way, options in ways.items():
            forget_networks()
            start = perf_counter()
            circuits, _ = qndm_grad(tape, mode="standard", **options)
            seconds, counter = perf_counter() - start, GateCounter()
            cnots = [
                counter.two_qubit_gates([op])
                for circuit in circuits
                for op in circuit.operations
                if isinstance(op, DetectorCoupling)
            ]
            yield {
                "molecule": name,
                "coupling": way,
                "mean CNOTs": round(mean(cnots)),
                "most CNOTs": max(cnots),
                "seconds": seconds,
            }


def planning() -> Iterable[Row]:
    """Seconds to make the circuits of a first gradient / of the next, on a noisy line, at 10⁴."""
    for name in "LiH", "H6":
        tape = problem(f"{name} layered").copy(shots=10_000, trainable_params=range(36))
        later = tape.bind_new_parameters([x + 0.1 for x in tape.get_parameters()], range(36))
        row: Row = {"molecule": name}
        for mode in MODES:
            forget_networks()
            options = {"mode": mode, **LINE.options(13)}
            times = (timeit(partial(qndm_grad, t, **options), number=1) for t in (tape, later))
            row[mode] = "{:.1f} / {:.1f}".format(*times)
        yield row


def forget_networks() -> None:
    for cached in couplers._shortest, couplers._heavy_block, spectra.spectrum_shape:
        cached.cache_clear()
