"""The coupling between the detector and an observable, as a PennyLane operation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..errors import OptionError, UnsupportedError
from ..frameworks import is_traced
from ..internals import RebuiltOperation
from ..options import SYNTHESES, parse_choice
from ..paulis.observables import BasisProjector, Observable, PauliSum, parse_observable
from .synthesis import Synthesiser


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
    ) -> None:
        terms = _parse(observable)
        if (parse_choice("synthesis", synthesis, SYNTHESES) == "ancilla") == (ancilla is None):
            raise OptionError("Give the wire ancilla if, and only if, synthesis is 'ancilla'.")
        extra = [wire for wire in (detector, ancilla) if wire is not None]
        if len({*terms.wires, *extra}) < len(terms.wires) + len(extra):
            raise OptionError(
                f"The detector and ancilla wires {extra} must differ from each other and from the "
                f"observable's wires {list(terms.wires)}."
            )
        self.hyperparameters.update(observable=terms, synthesis=synthesis, reverse=reverse)
        super().__init__(strength, wires=[*terms.wires, *extra])

    def rebuilt(self, strength: Any, **changes: Any) -> DetectorCoupling:
        return self.from_parts((strength,), self.wires, {**self.hyperparameters, **changes})

    @classmethod
    def from_parts(cls, data: Any, wires: Any, settings: dict[str, Any]) -> DetectorCoupling:
        observable = settings.pop("observable")
        detector, ancilla = _extra_wires(wires, observable, settings["synthesis"])
        return cls(observable, data[0], detector, ancilla=ancilla, **settings)

    @property
    def detector(self) -> Hashable | None:
        settings = self.hyperparameters
        return _extra_wires(self.wires, settings["observable"], settings["synthesis"])[0]

    @staticmethod
    def to_keywords(observable: Any, strength: Any, detector: Hashable, **settings: Any) -> Any:
        return strength, {"observable": _parse(observable), "detector": detector, **settings}

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> DetectorCoupling:
        mapped = super().map_wires(wire_map)
        mapped.hyperparameters["observable"] = self.hyperparameters["observable"].map_wires(
            wire_map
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
        return id(settings["observable"]), self.wires, settings["synthesis"], settings["reverse"]

    def gates(self, synthesiser: Synthesiser) -> list[Operator]:
        """The decomposition, built by a synthesiser that may share gates between couplings."""
        return _synthesise(synthesiser, self.data[0], self.wires, **self.hyperparameters)

    @staticmethod
    def compute_decomposition(strength: Any, wires: Any, **settings: Any) -> list[Operator]:
        # A queue records each object once, and only plain numbers can serve as keys.
        share = isinstance(strength, float) and not qml.QueuingManager.recording()
        return _synthesise(Synthesiser(share), strength, wires, **settings)


def _synthesise(
    synthesiser: Synthesiser, strength: Any, wires: Any, observable: Observable, **settings: Any
) -> list[Operator]:
    detector, ancilla = _extra_wires(wires, observable, settings["synthesis"])
    return synthesiser.coupling(observable, strength, detector, ancilla=ancilla, **settings)


def _extra_wires(wires: Any, observable: Observable, synthesis: str) -> tuple[Any, Any]:
    """The detector and the ancilla, which follow the observable's wires. Either may be None."""
    extra = list(wires[len(observable.wires) :])
    ancilla = extra.pop() if synthesis == "ancilla" else None
    return next(iter(extra), None), ancilla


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
