"""The coupling between the detector and an observable, as a PennyLane operation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..chips import ALL_PAIRS
from ..errors import OptionError, UnsupportedError
from ..frameworks import is_traced
from ..internals import RebuiltOperation
from ..options import parse_choice
from ..paulis.observables import BasisProjector, Observable, PauliSum, Word, parse_observable
from ..paulis.tables import letter_table
from ..synthesis import term_by_term
from ..synthesis.networks import Network
from ..synthesis.schedules import Schedule, undone
from .synthesis import Synthesiser, projector_coupling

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
        extra = [wire for wire in (detector, ancilla) if wire is not None]
        if len({*terms.wires, *extra}) < len(terms.wires) + len(extra):
            raise OptionError(
                f"The detector and ancilla wires {extra} must differ from each other and from the "
                f"observable's wires {list(terms.wires)}."
            )
        self.hyperparameters.update(
            observable=terms,
            synthesis=synthesis,
            reverse=reverse,
            has_detector=detector is not None,
            network=network,
        )
        passed_through = network.wires if network else ()
        super().__init__(
            strength, wires=list(dict.fromkeys([*terms.wires, *extra, *passed_through]))
        )

    def rebuilt(self, strength: Any, **changes: Any) -> DetectorCoupling:
        return self.from_parts((strength,), self.wires, {**self.hyperparameters, **changes})

    @classmethod
    def from_parts(cls, data: Any, wires: Any, settings: dict[str, Any]) -> DetectorCoupling:
        observable = settings.pop("observable")
        extra = iter(wires[len(observable.wires) :])
        detector = next(extra) if settings.pop("has_detector") else None
        ancilla = next(extra) if settings["synthesis"] == "ancilla" else None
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
        """Equal for living couplings that differ in strength alone. Cheaper than the hash."""
        settings = self.hyperparameters
        identities = id(settings["observable"]), id(settings["network"])
        return *identities, self.wires, settings["synthesis"], settings["reverse"]

    @property
    def is_rotations(self) -> bool:
        """Whether its gates are one ``PauliRot`` for each of its words."""
        settings = self.hyperparameters
        is_sum = isinstance(settings["observable"], PauliSum)
        return is_sum and settings["synthesis"] == "rotations" and settings["network"] is None

    def words(self) -> list[Word]:
        """The words that it rotates about, in order, each with the detector's Z."""
        letter = () if self.detector is None else ((self.detector, "Z"),)
        words = [(*word, *letter) for word in self.hyperparameters["observable"].words]
        return words[::-1] if self.hyperparameters["reverse"] else words

    def _schedule(self) -> tuple[Schedule, Any]:
        """For the first term first, and the wires of the schedule's columns."""
        settings = self.hyperparameters
        if network := settings["network"]:
            return network.schedule, network.wires
        uses_ancilla = settings["synthesis"] == "ancilla"
        return in_order(
            settings["observable"].words, settings["has_detector"], uses_ancilla
        ), self.wires

    def gate_wires(self) -> tuple[list[tuple[int, ...]], Any] | None:
        """Each gate's columns and the columns' wires, if they are known without building it."""
        observable = self.hyperparameters["observable"]
        if self.is_rotations or not isinstance(observable, PauliSum) or observable.constant:
            return None
        schedule, wires = self._schedule()
        return schedule.wires[:: -1 if self.hyperparameters["reverse"] else 1], wires

    def gates(self, synthesiser: Synthesiser) -> list[Operator]:
        """The decomposition, built by a synthesiser that may share gates between couplings."""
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
        sizes = observable.coefficients
        angles = [-(np.array(h) if isinstance(h, tuple) else h) * strength for h in sizes]
        if self.is_rotations:
            return gates + synthesiser.rotations(self.words(), angles[::-1] if reverse else angles)
        schedule, wires = self._schedule()
        steps = undone(schedule.steps) if reverse else schedule.steps
        return gates + synthesiser.scheduled(steps, list(wires), angles)

    @staticmethod
    def compute_decomposition(strength: Any, wires: Any, **settings: Any) -> list[Operator]:
        with qml.QueuingManager.stop_recording():
            coupling = DetectorCoupling.from_parts((strength,), wires, settings)
        # A queue records each object once.
        return coupling.gates(Synthesiser(share=not qml.QueuingManager.recording()))


def table_with_detector(
    words: tuple[Word, ...], detector: Hashable | None
) -> tuple[np.ndarray, list[Hashable]]:
    """The table of the words, in which the detector's Z is one more letter of each."""
    letters, wires = letter_table(words)
    if detector is None:
        return letters, wires
    return np.pad(letters, ((0, 0), (0, 1)), constant_values=2), [*wires, detector]


@lru_cache(maxsize=64)
def in_order(words: tuple[Word, ...], has_detector: bool, has_ancilla: bool) -> Schedule:
    """For all pairs. Its columns are the words' wires, and then the detector and the ancilla."""
    letters, wires = table_with_detector(words, object() if has_detector else None)
    if has_ancilla:
        return term_by_term.with_ancilla(letters)
    if has_detector:
        return term_by_term.compact(letters[:, :-1])
    return term_by_term.ladders(letters, wires, ALL_PAIRS)


def _parse(observable: Operator | Observable) -> Observable:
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
