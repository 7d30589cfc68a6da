"""The source of a program: one sample's gates and outputs, rewritten until they can be served."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript

from ..circuits.gates import with_data
from ..circuits.paulis.observables import parse_observable
from ..circuits.skeletons import STAND_IN, NoSkeletonError, is_free, skeleton
from ..circuits.structure import Circuit, Derivative
from ..devices.description import DeviceInfo
from ..options import MODES_WITH_SLICES, Options
from ..protocols.spare_wires import SpareWires
from .sharing import shared_outputs
from .tapes.gate_lists import Gates, flattened, read_gates
from .tapes.idle import with_idle_gates
from .tapes.measurements import batch_shape
from .tapes.parameters import count_gate_parameters
from .tapes.rotations import in_rotations
from .tapes.tangents import with_tangents


@dataclass(frozen=True)
class Source:
    """Every step that reads an angle has been taken, so a program needs only the skeleton."""

    gates: Gates
    measurements: list[MeasurementProcess]
    derivatives: tuple[Derivative, ...]
    options: Options
    device: DeviceInfo
    wires: SpareWires
    postselected: dict[Hashable, int]
    """The bit that each spare wire must have."""
    joints: tuple[tuple[int, ...], ...]
    """The sets of outputs that share their circuits."""
    weights: np.ndarray | None
    """If given, there is one output: the sum of the entries, with a row for each sample."""
    batch: tuple[int, ...]
    gate_parameters: int
    """How many of the tape's parameters come before those of its observables."""
    has_shots: bool

    @classmethod
    def of(
        cls,
        tape: QuantumScript,
        derivatives: Collection[Derivative],
        options: Options,
        device: DeviceInfo,
        kind: str,
        weights: np.ndarray | None,
    ) -> Source:
        """``kind`` is "outputs", "metric", or "curves" for G(λ) itself."""
        wires = SpareWires(tape, options, device)
        gates, postselected = read_gates(tape, set().union(*derivatives), wires.copy_of)
        # A tangent serves only first derivatives of the state, which are all that the metric has.
        first_order = kind == "outputs" and max(map(len, derivatives)) == 1
        if first_order or kind == "metric":
            gates = with_tangents(gates)
        if kind == "metric" or (first_order and options.rewrites_gates):
            gates = in_rotations(gates)
        elif options.mode in MODES_WITH_SLICES:
            gates = in_rotations(gates, allow_sums=False)
        gates = flattened(gates, device, keep_preparation=kind != "metric")
        may_join = kind == "outputs" and weights is None and any(derivatives) and not postselected
        joints = shared_outputs(tape, options, device) if may_join else ()
        joined = (tape.measurements[output] for joint in joints for output in joint)
        tables = (m for m in joined if isinstance(m, ProbabilityMP))
        gates.operations.extend(gate for m in tables for gate in m.diagonalizing_gates())
        if first_order and options.rewrites_gates:
            gates = with_idle_gates(gates)
        elif kind == "metric":
            gates = replace(gates, idle=set())
        return cls(
            gates,
            [] if kind == "metric" else tape.measurements,
            tuple(derivatives),
            replace(options, budget=None, forward_budget=None),
            device,
            wires,
            postselected,
            joints,
            weights,
            batch_shape(tape),
            count_gate_parameters(tape),
            bool(tape.shots),
        )

    def keys(self) -> tuple[Hashable | None, Hashable | None]:
        """Return what its circuit depends on, and what all else does. None stands for anything."""
        gates, options = self.gates, self.options
        trained = gates.by_gate()
        try:
            skeletons = tuple(skeleton(op, k in trained) for k, op in enumerate(gates.operations))
        except NoSkeletonError:
            return None, None
        layout = tuple(gates.places.items()), frozenset(gates.idle), options.rewrites_gates
        circuit = skeletons, *layout, options.shift
        outputs = tuple(map(_output_key, self.measurements))
        # Trained coefficients and a loss's slopes change in every call.
        by_coefficients = any(d and d[-1] >= self.gate_parameters for d in self.derivatives)
        if by_coefficients or self.weights is not None or None in outputs:
            return circuit, None
        sums = tuple((index, *parts.items()) for index, parts in gates.sums.items())
        given = self.derivatives, options, self.device, self.wires.used, self.joints, self.batch
        sizes = self.gate_parameters, self.has_shots, *self.postselected.items()
        return circuit, (circuit, outputs, sums, given, sizes)

    @qml.QueuingManager.stop_recording()
    def without_angles(self) -> Source:
        trained = self.gates.by_gate()
        operations = [
            with_data(op, [STAND_IN + 0 * x for x in op.data]) if is_free(op, k in trained) else op
            for k, op in enumerate(self.gates.operations)
        ]
        return replace(self, gates=replace(self.gates, operations=operations))

    def circuit(self) -> Circuit:
        operations, places = self.gates.operations, self.gates.places
        idle = [places[index][0] for index in self.gates.idle if index in places]
        return Circuit(operations, places, self.options.shift, idle, self.options.rewrites_gates)


def _output_key(m: MeasurementProcess) -> tuple[Any, ...] | None:
    if isinstance(m, ExpectationMP | VarianceMP) and m.obs is not None:
        return type(m), parse_observable(m.obs), len(m.obs.data)
    return (
        m.wires.labels if isinstance(m, ProbabilityMP) and m.obs is None and m.mv is None else None
    )
