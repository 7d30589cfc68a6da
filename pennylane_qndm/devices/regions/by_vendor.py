"""Describes the region of a Qiskit or Braket chip on which some circuits would run."""

import math
import time
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import networkx as nx
from pennylane.tape import QuantumScript

from ... import internals
from ...chips import Chip
from ...errors import OptionError
from ...options import Options
from ..qiskit_compiler import (
    backend_of,
    compilers_layout,
    settings_of,
    too_few_working_qubits,
    users_layout,
)
from .embedding import Layout
from .machines import Dating, Machine, braket_machine, qiskit_machine
from .placement import Demand, Placement, place

# A placement takes a while to find, and the steps of a training run should all have the same one.
# The key holds the error rates, so a new calibration of the chip leads to a new placement.
_placements: WeakKeyDictionary[Any, dict[Hashable, Placement]] = WeakKeyDictionary()
_KEPT_PLACEMENTS = 32
_refreshed: WeakKeyDictionary[Any, float] = WeakKeyDictionary()
_REFRESH_SECONDS = 300


def _cached_placement(
    device: Any, machine: Machine, demand: Demand, home: Layout, is_fixed: bool, **more: Any
) -> Placement:
    known = _placements.setdefault(device, {})
    key = machine, demand, tuple(home.items()), is_fixed
    if key not in known:
        if len(known) == _KEPT_PLACEMENTS:
            del known[next(iter(known))]
        known[key] = place(machine, demand, home, is_fixed, **more)
    return known[key]


def _refresh(backend: Any) -> None:
    """Fetch a new calibration now and then. IBM's back end would keep its first for ever."""
    from qiskit_ibm_runtime import IBMBackend
    from qiskit_ibm_runtime.exceptions import IBMError

    if not isinstance(backend, IBMBackend):
        return
    # On its first use a back end fetches the calibration itself.
    if backend not in _refreshed:
        _refreshed[backend] = -math.inf
    elif time.monotonic() - _refreshed[backend] > _REFRESH_SECONDS:
        _refreshed[backend] = time.monotonic()
        with suppress(IBMError, OSError):  # the last calibration is no reason to end a paid run
            backend.refresh()


def qiskit_region(
    device: Any,
    qubits: Mapping[Hashable, int],
    tapes: Sequence[QuantumScript],
    options: Options,
    as_planned: Dating,
) -> dict[str, Any]:
    """Return the fields of a ``DeviceInfo`` that say where the tapes run on a Qiskit device."""
    _refresh(backend_of(device))
    machine = qiskit_machine(backend_of(device), settings_of(device))
    machine = machine and as_planned(machine)
    demand = Demand.of(tapes, list(qubits), options)
    if machine is None or not demand.wires:
        return {"chip": Chip(**machine.errors(machine.working)) if machine else Chip()}
    chosen = users_layout(device, qubits)
    placement = _cached_placement(
        device,
        machine,
        demand,
        chosen or dict(qubits),
        chosen is not None,
        by_compiler=partial(compilers_layout, device, machine),
    )
    refusal = placement.fault and too_few_working_qubits(placement)
    if chosen and placement.fault:
        option = "initial_layout and connectivity" if options.connectivity else "initial_layout"
        refusal = (
            f"With your {option}, {placement.fault}, so the results would be noise. Choose other "
            "qubits, or leave initial_layout out."
        )
        if placement.is_own_fault:
            raise OptionError(refusal)
    # A subclass with its own compiler may ignore the layout that it is given.
    compiler = getattr(device.compile_circuits, "__module__", None) or ""
    keeps_layout = compiler.startswith("pennylane_qiskit.") or chosen is not None
    facts = {"placement": placement, "chip": placement.chip, "keeps_layout": keeps_layout}
    return {**facts, "refusal": refusal}


def braket_region(
    device: Any, tapes: Sequence[QuantumScript], options: Options, as_planned: Dating
) -> dict[str, Any]:
    """The same for Braket, whose plug-in puts the device's n-th wire on qubit n."""
    wires = list(device.wires)
    properties = internals.braket_backend(device).properties
    machine = as_planned(braket_machine(properties, len(wires)))
    demand = Demand.of(tapes, wires, options)
    all_alike = len({e for _, e in machine.qubits}) <= 1 >= len({e for *_, e in machine.pairs})
    has_all_pairs = len(machine.pairs) == len(wires) * (len(wires) - 1) // 2
    if not demand.wires or (has_all_pairs and all_alike and not machine.broken):
        return {"chip": Chip(**machine.errors(machine.working))}
    home = {wire: qubit for qubit, wire in enumerate(wires)}
    placement = _cached_placement(device, machine, demand, home, False)
    stays = internals.keeps_braket_qubits(device)
    is_unjoined = not (placement.chip.routing_known or placement.chip.pairs)
    if (placement.fault or is_unjoined) and not stays:
        whole = as_planned(braket_machine(properties, max(len(wires), _qubit_count(properties))))
        if chip := _placed_by_the_service(whole, demand, wires, has_all_pairs):
            return {"chip": chip, "keeps_layout": False}
    facts = {"placement": placement, "chip": placement.chip, "keeps_layout": has_all_pairs or stays}
    if placement.fault:
        facts["refusal"] = (
            f"On the first {len(wires)} qubits of {device.name}, {placement.fault}, so the results "
            "would be noise. "
        ) + (
            "Give the device more wires, or leave out disable_qubit_rewiring, and the circuit will "
            "be moved to qubits that work."
            if stays
            else "The rest of the chip has too few working qubits. Use fewer wires."
        )
    return facts


def _qubit_count(properties: Any) -> int:
    """One more than the highest qubit of a Braket chip, whose numbers may have gaps."""
    paradigm = getattr(properties, "paradigm", None)
    graph = nx.Graph(getattr(getattr(paradigm, "connectivity", None), "connectivityGraph", None))
    return max([getattr(paradigm, "qubitCount", 0), *(int(qubit) + 1 for qubit in graph)])


def _placed_by_the_service(
    machine: Machine, demand: Demand, wires: Sequence[Hashable], has_all_pairs: bool
) -> Chip | None:
    """Plan for a line of wires, which the service can move onto any chip without swaps.

    Return None if the chip has too few working qubits that are joined.
    """
    spare = [wire for wire in wires if wire not in demand.wires][: demand.spares]
    demand = replace(demand, wires=(*demand.wires, *spare))
    largest: set[int] = max(nx.connected_components(machine.working), key=len, default=set())
    if len(largest) < len(demand.wires):
        return None
    graph = demand.joined()
    if not nx.is_tree(graph) or max(degree for _, degree in graph.degree) > 2:
        graph = demand.joined(with_pairs=False)
    return Chip(None if has_all_pairs else tuple(graph.edges) or None, **machine.errors(largest))
