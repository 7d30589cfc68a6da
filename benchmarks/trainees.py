"""Problems to train. The constants of ``minimize`` were set on ``TUNING``, and on no other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import scipy.optimize

from . import everyday, problems
from .everyday import Instance, Rng
from .landscapes import Landscape
from .models import Excitations, Model, Noise, Rotations

STARTS = 15


@dataclass(frozen=True)
class Trainee:
    """With ``labels``, the cost is the mean squared distance of the outputs from them."""

    instance: Instance
    spread: float
    """That of the starts around the instance's arguments. Excitations all start from zero."""
    labels: np.ndarray | None = None

    def cost(self, qnode: qml.QNode) -> Callable:
        if self.labels is None:
            return qnode
        return lambda x: qml.math.mean((qnode(x) - self.labels) ** 2)

    @cached_property
    def starts(self) -> np.ndarray:
        x = self.instance.x
        return np.random.default_rng(0).normal(x, self.spread, (STARTS, len(x)))

    @cached_property
    def circuit(self) -> Any:
        if self.spread:
            return Rotations(self.instance)
        tape = qml.tape.make_qscript(self.instance.circuit)(self.instance.x)
        return Excitations(Landscape(tape))

    def exact(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Model(self.circuit, None, self.labels).exact(x)

    @cached_property
    def minimum(self) -> Any:
        """The lowest that BFGS finds on exact values, from any of the starts."""

        def both(x: np.ndarray) -> list[Any]:
            return [part[0] for part in self.exact(x[None])]

        starts = np.unique(self.starts, axis=0)
        found = (scipy.optimize.minimize(both, x, jac=True, tol=1e-7) for x in starts)
        return min(found, key=lambda result: result.fun)

    def gaps(self, ends: np.ndarray) -> np.ndarray:
        costs = self.exact(ends.reshape(-1, ends.shape[-1]))[0]
        return costs.reshape(ends.shape[:-1]) - self.minimum.fun

    @cached_property
    def model(self) -> Model:
        """Its noise is sampled near the minimum, where most shots are spent."""
        x = self.minimum.x + np.random.default_rng(0).normal(0, 0.02, len(self.minimum.x))
        qnode, draws = self.instance.qnode(), max(1, 24 // len(x))
        noise = Noise.measured(qnode, x, self.circuit, draws, small_angles=True)
        return Model(self.circuit, noise, self.labels)


def excitations(energy: Any, electrons: int) -> Trainee:
    wires = len(energy.wires)
    singles, doubles = qml.qchem.excitations(electrons, wires)

    def circuit(x: Any) -> Any:
        for wire in range(electrons):
            qml.X(wire)
        for place, on in enumerate([*doubles, *singles]):
            (qml.DoubleExcitation if len(on) == 4 else qml.SingleExcitation)(x[place], on)
        return qml.expval(energy)

    return Trainee(Instance(circuit, wires, np.zeros(len(singles) + len(doubles))), 0)


def _layers(x: Any, wires: int, axes: str) -> None:
    for layer, axis in enumerate(axes):
        for wire in [*range(0, wires - 1, 2), *range(1, wires - 1, 2)] if layer else ():
            qml.CNOT([wire, wire + 1])
        for wire in range(wires):
            getattr(qml, f"R{axis}")(x[layer * wires + wire], wire)


def layered(rng: Rng, energy: Any, axes: str) -> Trainee:
    """A layer of rotations about each of the axes, with bricks of CNOTs between them."""
    wires = len(energy.wires)

    def circuit(x: Any) -> Any:
        _layers(x, wires, axes)
        return qml.expval(energy)

    return Trainee(Instance(circuit, wires, rng.uniform(-np.pi, np.pi, wires * len(axes))), 0.3)


def classifier(rng: Rng, wires: int, samples: int, axes: str) -> Trainee:
    """It learns on which side of a plane each sample lies."""
    inputs = rng.uniform(-1.5, 1.5, (samples, wires))

    def circuit(x: Any) -> Any:
        qml.AngleEmbedding(inputs, range(wires), rotation="Y")
        _layers(x, wires, axes)
        return qml.expval(qml.Z(wires - 1))

    instance = Instance(circuit, wires, rng.uniform(-1, 1, wires * len(axes)))
    return Trainee(instance, 0.3, np.sign(inputs @ rng.normal(size=wires)))


def _ising_chain(sites: int) -> Any:
    return qml.spin.transverse_ising("chain", [sites], coupling=1.0, h=1.0)


Family = dict[str, Callable[[Rng], Trainee]]

TUNING: Family = {
    "H3+ excitations": lambda _: excitations(*problems.molecule("H3+")),
    "H4 at 1.5 Å, excitations": lambda _: excitations(*everyday.hydrogen_chain(4, 1.5)),
    "H2O excitations": lambda _: excitations(*problems.molecule("H2O")),
    "H2 layered": lambda rng: layered(rng, problems.molecule("H2")[0], "YYY"),
    "Heisenberg layered": lambda rng: layered(rng, problems.heisenberg(4), "YZYY"),
    "QAOA, 3-regular": lambda rng: Trainee(everyday.regular_qaoa(rng, 6, 2), 0.1),
    "Ising, shared angles": lambda rng: Trainee(everyday.ising(rng, 5, 3), 0.1),
    "classifier of 6 samples": lambda rng: classifier(rng, 3, 6, "YYY"),
}
MOLECULES: Family = {
    f"{name} excitations": lambda _, name=name: excitations(*problems.molecule(name))
    for name in ("H4", "LiH", "H6", "H4-stretched", "H6-stretched")
}
OTHERS: Family = {
    "H3+ layered": lambda rng: layered(rng, problems.molecule("H3+")[0], "YYY"),
    "Ising layered": lambda rng: layered(rng, _ising_chain(5), "YXY"),
    "QAOA, weighted": lambda rng: Trainee(everyday.regular_qaoa(rng, 6, 3, weighted=True), 0.1),
    "Heisenberg, shared angles": lambda rng: Trainee(everyday.heisenberg(rng, 5), 0.1),
    "Hubbard, shared angles": lambda rng: Trainee(everyday.hubbard(rng), 0.1),
    "classifier of 8 samples": lambda rng: classifier(rng, 4, 8, "YXY"),
}


def trainee(name: str) -> Trainee:
    return everyday.draw(TUNING | MOLECULES | OTHERS, name, 0)
