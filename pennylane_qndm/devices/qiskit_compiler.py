"""Tells Qiskit's compiler where to put our circuits, and keeps it off broken pairs."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import networkx as nx
import pennylane as qml

from .. import internals
from ..errors import UnsupportedError
from .regions.embedding import Layout
from .regions.machines import Machine
from .regions.placement import Placement

Settings = dict[str, Any]
"""Keywords of Qiskit's ``transpile``."""


def settings_of(device: Any) -> Settings:
    """Return the plug-in's own dict of settings, and not a copy."""
    is_legacy = isinstance(device, qml.devices.LegacyDevice)
    return device.transpile_args if is_legacy else internals.qiskit_compiler_settings(device)


def backend_of(device: Any) -> Any:
    return device.compile_backend or device.backend


def _on_working_pairs(device: Any, machine: Machine) -> Settings:
    """Return the user's settings, with a seed, for a chip that lacks the broken pairs.

    The seed makes circuits that differ only in their angles take the same swaps.
    """
    from qiskit.transpiler import CouplingMap, Target

    settings = dict(settings_of(device))
    if settings.get("seed_transpiler") is None:
        settings["seed_transpiler"] = 0
    if not machine.broken:
        return settings
    if settings.get("coupling_map") is not None:
        pairs = CouplingMap([p for p in settings["coupling_map"] if machine.working.has_edge(*p)])
        for qubit in set(dict(machine.qubits)) - set(pairs.physical_qubits):
            pairs.add_physical_qubit(qubit)
        return {**settings, "coupling_map": pairs}
    whole = settings.get("target") or backend_of(device).target
    timing = "dt", "granularity", "min_length", "pulse_alignment", "acquire_alignment"
    kept = {name: getattr(whole, name) for name in ("num_qubits", "qubit_properties", *timing)}
    target = Target(**kept)
    for name in whole.operation_names:
        if isinstance(operation := whole.operation_from_name(name), type):  # control flow
            target.add_instruction(operation, name=name)
            continue
        working = {
            qubits: properties
            for qubits, properties in whole[name].items()
            if len(qubits or ()) != 2 or machine.working.has_edge(*qubits)
        }
        target.add_instruction(operation, working, name=name)
    return {**settings, "target": target}


def placed_settings(device: Any, placement: Placement, qubits: Mapping[Hashable, int]) -> Settings:
    """Return the settings that give a circuit the placement's layout."""
    layout = [placement.layout[wire] for wire in sorted(qubits, key=qubits.__getitem__)]
    return {**_on_working_pairs(device, placement.machine), "initial_layout": layout}


@contextmanager
def compiling_with(device: Any, settings: Settings) -> Iterator[None]:
    """Inside the block the plug-in compiles with these settings. Its own are then put back."""
    live = settings_of(device)
    own = dict(live)
    live.update(settings)
    try:
        yield
    finally:
        live.clear()
        live.update(own)


def users_layout(device: Any, qubits: Mapping[Hashable, int]) -> Layout | None:
    """Return the layout that the user's settings fix for every circuit, if they fix one."""
    settings = settings_of(device)
    if settings.get("initial_layout") is None and settings.get("layout_method") != "trivial":
        return None
    physical = _layout_for([], len(qubits), device, {**settings, "optimization_level": 0})
    return {wire: physical[number] for wire, number in qubits.items()}


def compilers_layout(device: Any, machine: Machine, wanted: nx.Graph) -> Layout | None:
    """Return the layout in which Qiskit expects the fewest swaps for a connected graph of wires."""
    if len(wanted) > max(map(len, nx.connected_components(machine.working)), default=0):
        return None
    settings = {**_on_working_pairs(device, machine), "optimization_level": 2}
    pairs = nx.convert_node_labels_to_integers(wanted).edges
    physical = _layout_for(pairs, len(wanted), device, {**settings, "routing_method": None})
    return dict(zip(wanted, physical, strict=True))


def _layout_for(pairs: Iterable[Any], width: int, device: Any, settings: Settings) -> Sequence[int]:
    from qiskit import QuantumCircuit, transpile

    sample = QuantumCircuit(width)
    for pair in pairs:
        sample.cx(*pair)
    if sample.data:  # a fixed layout needs no readout, which a qubit out of service would refuse
        sample.measure_all()
    layout = transpile(sample, backend_of(device), **settings).layout
    return layout.initial_index_layout(filter_ancillas=True) if layout else range(width)


def compiled(
    circuits: Sequence[Any],
    device: Any,
    placement: Placement | None,
    qubits: Mapping[Hashable, int],
    ours: bool,
) -> list[Any]:
    """Compile Qiskit circuits so that none uses a broken part.

    Ours all get the placement's layout. The user's own are compiled as the plug-in would compile
    them, and get that layout only if they would otherwise meet a broken part.
    """
    from qiskit import transpile
    from qiskit.transpiler import TranspilerError

    def compile_with(batch: Sequence[Any], settings: Settings) -> list[Any]:
        return transpile(list(batch), backend_of(device), **{"num_processes": 1, **settings})

    if placement is None:
        return compile_with(circuits, settings_of(device))
    results: list[Any] = [None] * len(circuits)
    if not ours:
        try:
            results = compile_with(circuits, settings_of(device))
        # Qiskit raises either of these if its layout meets a qubit that is out of service.
        except (TranspilerError, TypeError):
            if not placement.machine.broken:
                raise
    again = [k for k, c in enumerate(results) if c is None or _broken_in(c, placement.machine)]
    if not again:
        return results
    try:
        settings = placed_settings(device, placement, qubits)
        placed = compile_with([circuits[k] for k in again], settings)
    except TranspilerError as error:
        if not placement.fault:
            raise
        raise UnsupportedError(too_few_working_qubits(placement)) from error
    if placement.fault and any(_broken_in(circuit, placement.machine) for circuit in placed):
        raise UnsupportedError(too_few_working_qubits(placement))
    for k, circuit in zip(again, placed, strict=True):
        results[k] = circuit
    return results


def too_few_working_qubits(placement: Placement) -> str:
    return (
        f"This circuit does not fit on the working part of the chip: {placement.fault}, so the "
        "results would be noise. Use fewer wires, or another back end."
    )


def _broken_in(circuit: Any, machine: Machine) -> frozenset[int] | None:
    numbers = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    used = {step.qubits for step in circuit.data if step.name not in ("barrier", "delay")}
    return machine.first_broken([numbers[qubit] for qubit in qubits] for qubits in used)
