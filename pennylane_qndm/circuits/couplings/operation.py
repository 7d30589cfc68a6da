"""The coupling between the detector and an observable, as a PennyLane operation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ...chips import ALL_PAIRS
from ...errors import OptionError, UnsupportedError
from ...frameworks import is_traced
from ...internals import RebuiltOperation
from ...options import parse_choice
from ..paulis.observables import BasisProjector, Observable, PauliSum, parse_observable
from ..paulis.words import Word, letter_table
from . import term_by_term
from .building import Synthesiser, projector_coupling
from .networks import Network
from .schedules import Schedule, undone

_SYNTHESES = ("auto", "compact", "rotations", "ancilla")


class DetectorCoupling(RebuiltOperation):
    """The product of exp(i λ hⱼ Z/2 ⊗ Pⱼ) over the Pauli terms hⱼPⱼ of an observable M.

    Z acts on the detector. The product equals exp(i λ Z/2 ⊗ M) if the terms commute, and always
    has the same slope in λ at zero, which is all that a derivative needs.

    Args:
        observable: A Hermitian operator with constant coefficients. Its first term acts first.
        strength: λ.
        detector: The detector's wire. With None, the gates are exp(i λ hⱼ Pⱼ/2).
        synthesis: ``"compact"`` (the same as ``"auto"`` here), ``"rotations"`` or ``"ancilla"``.
        ancilla: For ``synthesis="ancilla"``, a further wire, which starts and ends in the state 0.
        reverse: Whether the last term acts first.
        network: Gates that were planned for these terms on a chip. The package sets it itself.

    Raises:
        OptionError: If ``synthesis`` is not one of the values above, if ``ancilla`` is given
            without ``synthesis="ancilla"`` or is missing with it, or if the detector and the
            ancilla are not distinct from each other and from the wires of the observable's terms.
        UnsupportedError: If the observable is not Hermitian, does not act on qubits, or has neither
            a Pauli form nor a matrix. Also if its coefficients are traced by autograd or JAX,
            batched, not finite, or of a scale outside 1e-290 to 1e290.
        SizeLimitError: If the observable has too many Pauli terms, or is a matrix on too many
            wires to expand in Pauli words.

    Example:
        >>> op = DetectorCoupling(0.5 * qml.X(0) @ qml.X(1), 0.2, "d", synthesis="rotations")
        >>> op.decomposition()
        [PauliRot(-0.1, XXZ, wires=[0, 1, 'd'])]
    """

    num_params = 1
    ndim_params = (0,)
    grad_method = None

    def __init__(
        self,
        observable: Operator | Observable,
        strength: Any,
        detector: Hashable,
        *,
        synthesis: str = "auto",
        ancilla: Hashable | None = None,
        reverse: bool = False,
        network: Network | None = None,
    ) -> None:
        terms = _parse(observable)
        if (parse_choice("synthesis", synthesis, _SYNTHESES) == "ancilla") == (ancilla is None):
            raise OptionError("Give the wire ancilla if, and only if, synthesis is 'ancilla'.")
        extra_wires = [wire for wire in (detector, ancilla) if wire is not None]
        if len({*terms.wires, *extra_wires}) < len(terms.wires) + len(extra_wires):
            raise OptionError(
                f"The detector and ancilla wires {extra_wires} must differ from each other and "
                f"from the observable's wires {list(terms.wires)}."
            )
        self.hyperparameters.update(
            observable=terms,
            synthesis=synthesis,
            reverse=reverse,
            has_detector=detector is not None,
            network=network,
        )
        network_wires = network.wires if network else ()
        super().__init__(
            strength, wires=list(dict.fromkeys([*terms.wires, *extra_wires, *network_wires]))
        )

    def rebuilt(self, strength: Any, **changes: Any) -> DetectorCoupling:
        """Return a copy with another strength, and with ``changes`` to its hyperparameters."""
        return self.from_parts((strength,), self.wires, {**self.hyperparameters, **changes})

    @classmethod
    def from_parts(cls, data: Any, wires: Any, settings: dict[str, Any]) -> DetectorCoupling:
        """Build a coupling from its data, wires and hyperparameters. This alters ``settings``."""
        observable = settings.pop("observable")
        extra_wires = iter(wires[len(observable.wires) :])
        detector = next(extra_wires) if settings.pop("has_detector") else None
        ancilla = next(extra_wires) if settings["synthesis"] == "ancilla" else None
        return cls(observable, data[0], detector, ancilla=ancilla, **settings)

    @property
    def detector(self) -> Hashable | None:
        settings = self.hyperparameters
        return self.wires[len(settings["observable"].wires)] if settings["has_detector"] else None

    @staticmethod
    def to_keywords(observable: Any, strength: Any, detector: Hashable, **settings: Any) -> Any:
        return strength, {"observable": _parse(observable), "detector": detector, **settings}

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> DetectorCoupling:
        mapped = super().map_wires(wire_map)
        settings = mapped.hyperparameters
        settings["observable"] = settings["observable"].map_wires(wire_map)
        if network := settings["network"]:
            settings["network"] = replace(
                network, wires=tuple(wire_map.get(w, w) for w in network.wires)
            )
        return mapped

    def adjoint(self) -> DetectorCoupling:
        return self.rebuilt(-self.data[0], reverse=not self.hyperparameters["reverse"])

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: Any = None
    ) -> str:
        return super().label(decimals, base_label or "Coupling", cache)

    def __repr__(self) -> str:
        return f"DetectorCoupling({self.data[0]}, wires={self.wires.tolist()})"

    @property
    def structure(self) -> Hashable:
        """A key shared by couplings that differ only in strength, and cheaper than the hash.

        It contains object ids, so it is valid only while the coupling is alive.
        """
        settings = self.hyperparameters
        identities = id(settings["observable"]), id(settings["network"])
        return *identities, self.wires, settings["synthesis"], settings["reverse"]

    @property
    def is_rotations(self) -> bool:
        """Whether its gates are one ``PauliRot`` for each of its words."""
        settings = self.hyperparameters
        is_sum = isinstance(settings["observable"], PauliSum)
        return is_sum and settings["synthesis"] == "rotations" and settings["network"] is None

    def words(self) -> list[tuple[Any, ...]]:
        """Return the Pauli words of its rotations in order, each with the detector's Z if any."""
        detector_letter = () if self.detector is None else ((self.detector, "Z"),)
        words = [(*word, *detector_letter) for word in self.hyperparameters["observable"].words]
        return words[::-1] if self.hyperparameters["reverse"] else words

    def _schedule(self) -> tuple[Schedule, Any]:
        """Return the schedule, ignoring ``reverse``, and the wire of each of its columns."""
        settings = self.hyperparameters
        if network := settings["network"]:
            return network.schedule, network.wires
        uses_ancilla = settings["synthesis"] == "ancilla"
        schedule = in_order(settings["observable"], settings["has_detector"], uses_ancilla)
        return schedule, self.wires

    def gate_wires(self) -> tuple[list[tuple[int, ...]], Any] | None:
        """Return the columns of each gate and the wire of each column, without building gates.

        The result is None if no schedule describes the whole decomposition.
        """
        observable = self.hyperparameters["observable"]
        if self.is_rotations or not isinstance(observable, PauliSum) or observable.constant:
            return None
        schedule, wires = self._schedule()
        return schedule.wires[:: -1 if self.hyperparameters["reverse"] else 1], wires

    def gates(self, synthesiser: Synthesiser) -> list[Operator]:
        """Return the decomposition, from a synthesiser that may share gates between couplings."""
        observable, reverse = (self.hyperparameters[key] for key in ("observable", "reverse"))
        strength, detector = self.data[0], self.detector
        if isinstance(observable, BasisProjector):
            return projector_coupling(observable, strength, detector)
        gates: list[Operator] = []
        if observable.constant:
            angle = -observable.constant * strength
            gates.append(
                qml.GlobalPhase(angle / 2) if detector is None else qml.RZ(angle, [detector])
            )
        coefficients = observable.coefficients
        angles = [-(np.array(h) if isinstance(h, tuple) else h) * strength for h in coefficients]
        if self.is_rotations:
            return gates + synthesiser.rotations(self.words(), angles[::-1] if reverse else angles)
        schedule, wires = self._schedule()
        steps = undone(schedule.steps) if reverse else schedule.steps
        return gates + synthesiser.scheduled(steps, list(wires), angles)

    @staticmethod
    def compute_decomposition(strength: Any, wires: Any, **settings: Any) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            coupling = DetectorCoupling.from_parts((strength,), wires, settings)
        # A queue records each object only once, so gates cannot be shared while it is recording.
        return coupling.gates(Synthesiser(share=not qml.QueuingManager.recording()))


def table_with_detector(
    words: tuple[Word, ...], detector: Hashable | None
) -> tuple[np.ndarray, list[Hashable]]:
    """Return the words' letter table and its wires, with a last column for any detector's Z."""
    letters, wires = letter_table(words)
    if detector is None:
        return letters, wires
    return np.pad(letters, ((0, 0), (0, 1)), constant_values=2), [*wires, detector]


def in_order(terms: PauliSum, has_detector: bool, has_ancilla: bool) -> Schedule:
    """Return the schedule that couples the terms in order, on a chip that has all pairs.

    Its columns are the terms' wires, followed by the detector and the ancilla.
    """
    return _in_order(terms.words, terms.wires, has_detector, has_ancilla)


@lru_cache(maxsize=64)
def _in_order(
    words: tuple[Word, ...], _: tuple[Hashable, ...], has_detector: bool, has_ancilla: bool
) -> Schedule:
    """The wires are part of the cache's key, since equal words may list them in another order."""
    letters, wires = table_with_detector(words, object() if has_detector else None)
    if has_ancilla:
        return term_by_term.with_ancilla(letters)
    if has_detector:
        return term_by_term.compact(letters[:, :-1])
    return term_by_term.ladders(letters, wires, ALL_PAIRS)


def _parse(observable: Operator | Observable) -> Observable:
    """Convert an operator with constant coefficients, and take it out of any active queue."""
    if isinstance(observable, PauliSum | BasisProjector):
        return observable
    if any(is_traced(x) for x in observable.data):
        raise UnsupportedError(
            "DetectorCoupling cannot be differentiated with respect to its observable. Give it "
            "constant coefficients."
        )
    qml.QueuingManager.remove(observable)
    with qml.QueuingManager.stop_recording():
        plain = qml.ops.functions.bind_new_parameters(observable, qml.math.unwrap(observable.data))
    return parse_observable(plain)


@qml.ops.functions.bind_new_parameters.register
def _bind_strength(op: DetectorCoupling, params: Any) -> DetectorCoupling:
    return op.rebuilt(params[0])
