"""Two-qubit gates in one coupling to a whole observable, and the time that planning takes."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from time import perf_counter
from timeit import timeit
from typing import Any

from pennylane_qndm import qndm_grad
from pennylane_qndm.chips import Chip
from pennylane_qndm.couplings import couplers
from pennylane_qndm.couplings.counting import GateCounter
from pennylane_qndm.couplings.couplers import Coupler
from pennylane_qndm.options import MODES
from pennylane_qndm.paulis import spectra
from pennylane_qndm.paulis.observables import parse_observable

from .noise import LINE
from .problems import problem

Row = dict[str, Any]


def whole_coupling(name: str, line: bool, detector: bool, synthesis: str = "network") -> Coupler:
    """On a line, the detector follows the last wire."""
    terms = parse_observable(problem(f"{name} layered").observables[0])
    wires = len(terms.wires)
    chip = Chip(tuple(pairwise(range(wires + 1))) if line else None)
    coupler = Coupler(terms, wires if detector else None, synthesis, chip)
    return coupler.ordered(search=synthesis == "network", thorough=True)


def _cnots(*settings: Any) -> int:
    return GateCounter().two_qubit_gates(whole_coupling(*settings).gates(1.0))


def gates() -> Iterable[Row]:
    """With the detector: term by term, and as a network on each chip, with its search's time."""
    for name in "H4", "H2O", "LiH", "H6", "H8", "H10":
        terms = whole_coupling(name, False, True, "compact").observable
        row: Row = {"observable": name, "qubits": len(terms.wires), "terms": len(terms)}
        row["term by term"] = _cnots(name, False, True, "compact")
        for label, line in ("all pairs", False), ("a line", True):
            start = perf_counter()
            row[label] = _cnots(name, line, True)
            row[f"{label}, s"] = perf_counter() - start
        yield row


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
