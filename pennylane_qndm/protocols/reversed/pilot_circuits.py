"""The circuits that measure the spread of frequencies for the gates of a slice.

A detector shifts a gate up on one of its branches and down on the other. The system is coupled
once, and the shifts are undone. The detector ends with ⟨X⟩ = Re G, much as after the paper's path.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import networkx as nx
import pennylane as qml
from pennylane.operation import Operator

from ...circuits.colouring import Claim, coloured
from ...circuits.couplings.couplers import Coupler
from ...circuits.light_cones import all_wires
from ...circuits.paulis.observables import PauliSum
from ...circuits.slices import Slice
from ...circuits.terms import Terms
from ..setting import Setting


def shift_by(setting: Setting, generator: PauliSum, detector: Hashable) -> Coupler:
    """Return a coupler to a gate's generator, which shifts the gate by the detector's Z."""
    coupler = setting.couplers.unordered(generator, with_detector=False)
    return replace(coupler, detector=detector).ordered(search=False)


def between_shifts(setting: Setting, shift: Coupler, gates: list[Operator]) -> list[Operator]:
    start = setting.circuit.hadamard(shift.detector)
    return [start, *shift.gates(math.pi / 2), *gates, *shift.gates(-math.pi / 2)]


class LocalPilot(NamedTuple):
    """A pilot that keeps to its gate's light cone, with a wire just outside it as the detector."""

    position: int
    indices: frozenset[int]
    """The coupled terms that the gate reaches."""
    cone: list[int]
    """The positions of the gates that influence those terms."""
    wires: frozenset[Hashable]
    detector: Hashable


def local_pilots(
    setting: Setting, terms: Terms, gate_slice: Slice, coupled: frozenset[int]
) -> list[list[LocalPilot]]:
    """Return the pilots of a slice, in sets that have no wire in common and share a circuit.

    The list is empty unless this halves the number of circuits.
    """
    circuit, pilots = setting.circuit, []
    is_plain = gate_slice.commutes and isinstance(terms.observable, PauliSum)
    if not is_plain or setting.shots is None or setting.options.max_gates is not None:
        return []
    width = circuit.cones.wires_of(range(len(circuit.operations))).bit_count()
    wires_of = cache(lambda i: () if _is_bits(op := circuit.operations[i]) else all_wires(op))
    for position, generator in gate_slice.generators.items():
        indices = terms.reached(circuit.reach([position])) & coupled
        read = {*terms.subset(indices).wires, *generator.wires}
        cone = circuit.needed(circuit.cones.mask(read), [position])
        wires = frozenset(read).union(*map(wires_of, cone))
        if 2 * (len(wires) + 1) > width:
            return []
        detector = next(w for w in _nearest(setting, generator.wires[0]) if w not in wires)
        pilots.append(LocalPilot(position, indices, cone, wires, detector))
    claims = {k: Claim(*[[*pilot.wires, pilot.detector]] * 2) for k, pilot in enumerate(pilots)}
    colours = [[pilots[k] for k in colour] for colour in coloured(claims)]
    return colours if 2 * len(colours) <= len(pilots) else []


def starting_gates(gates: Sequence[Operator], wires: frozenset[Hashable]) -> list[Operator]:
    """Return the gates, with a basis state prepared on these wires alone."""
    parts = (gate.decomposition() if _is_bits(gate) else [gate] for gate in gates)
    return [gate for part in parts for gate in part if wires.issuperset(gate.wires)]


def _is_bits(gate: Operator) -> bool:
    return isinstance(gate, qml.BasisState)


def _nearest(setting: Setting, start: Hashable) -> Iterator[Hashable]:
    """Yield wires by their distance from one: on the chip, or else through the circuit's gates."""
    chip, gates = setting.device.chip, setting.circuit.operations
    if chip.pairs is not None:
        yield from (wire for _, wire in nx.bfs_edges(chip.graph, start))
    if (key := "neighbours") not in setting.known:
        setting.known[key] = nx.Graph(tuple(gate.wires) for gate in gates if len(gate.wires) == 2)
    if start in (graph := setting.known[key]):
        yield from (wire for _, wire in nx.bfs_edges(graph, start))
    yield from (wire for gate in gates for wire in gate.wires)
