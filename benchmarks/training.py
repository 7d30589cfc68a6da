"""All the circuits and shots that take a molecule to chemical accuracy, for each optimiser.

Tuning takes thousands of trainings, which are too many to sample. So a step takes exact values
plus normal noise, with each method's own errors at one point on the way. Methods that move away
from that point to measure energies get the errors of the points that they move to.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
import scipy.optimize
import scipy.sparse
from pennylane.tape import QuantumScript

from pennylane_qndm.compiler.metric import Metric
from pennylane_qndm.compiler.outputs import Outputs
from pennylane_qndm.tools.comparison.baselines import parameter_shift

from . import descents
from .baselines import baseline
from .descents import SEEDS, TURNS, Method, Price
from .landscapes import Landscape
from .problems import exact_gradient, molecule, problem, tape_of
from .replay import Replay
from .second_order import entries_of, pennylanes_metric, rivals_for

Row = dict[str, Any]

ACCURACY = 1.6e-3
# No optimiser here looks at the energy, so QNDM keeps the forward pass cheap.
FORWARD_SHOTS = 10
# SPSA moves every angle by one width. An energy's noise is found at these, for so many moves each.
WIDTHS, MOVES = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 1]), 4


def _real_layers() -> QuantumScript:
    """H₂ under three layers of RY gates and CNOTs, where the metric is far from the identity."""
    rng, gates = np.random.default_rng(0), []
    for layer in range(3):
        gates += [qml.CNOT([i, i + 1]) for i in (0, 2, 1) if layer]
        gates += [qml.RY(float(rng.normal(0, 0.3)), wire) for wire in range(4)]
    flipped = [qml.RY(gate.data[0] + np.pi, gate.wires) for gate in gates[-4:-2]]
    return tape_of([*gates[:-4], *flipped, *gates[-2:]], molecule("H2")[0])


def _qndm_price(replay: Replay, count: int, least: int, forward: int = 0) -> Price:
    """The errors at two budgets, joined by a power law. ``forward`` counts the energy's groups."""
    low, high = (replay.accuracy(least * factor, 2, mode="auto") for factor in (1, 100))
    first, last = (np.sqrt(np.mean(a.bias**2 + a.noise**2, axis=0)) + 1e-9 for a in (low, high))
    if len(first) != count or count == 1:  # only some entries were measured, and stand for all
        first, last = (np.sqrt([np.mean(errors**2)]) for errors in (first, last))
    circuits = max(low.all_circuits, high.all_circuits)
    return Price(
        lambda factors: first * (last / first) ** np.emath.logn(100, factors),
        least * count,
        circuits,
        (forward * FORWARD_SHOTS, forward),
    )


def _equal_price(variances: Any, circuits: int) -> Price:
    """``variances`` are those with one shot for each circuit."""
    return Price(lambda factors: np.sqrt(variances / factors), circuits, circuits)


class Prices:
    """What QNDM's ``"auto"`` and PennyLane pay at the angles of one tape."""

    def __init__(self, tape: QuantumScript, landscape: Landscape) -> None:
        self._tape, self._landscape = tape, landscape
        self._x, self._entries = np.array([tape.get_parameters()]), entries_of(tape)
        self._energy = baseline([tape], lambda results: results[0])
        self._upper = np.triu_indices(landscape.size)

    def _energy_at(self, move: np.ndarray, qndm: bool) -> tuple[float, int]:
        """Shots × squared error of the energy after this move, and its circuits."""
        x = self._x + move
        tape = self._tape.bind_new_parameters(x[0].tolist(), self._tape.trainable_params)
        if not qndm:
            return baseline([tape], lambda results: results[0]).equal, self._energy.groups
        cheap = Replay(tape, [()], self._landscape.energies(x)).accuracy(10**4, 2)
        return 10**4 * cheap.squared_error, cheap.all_circuits

    def energy(self, qndm: bool, one_angle: bool = False) -> Price:
        """For methods that move every angle a little, or else one angle by one of ``TURNS``."""
        rng, size, groups = np.random.default_rng(0), self._landscape.size, self._energy.groups
        if one_angle:
            distances, directions = TURNS, rng.permutation(np.eye(size))[:MOVES]
        else:
            distances, directions = WIDTHS, rng.choice([-1, 1], (MOVES, size))
        found = [[self._energy_at(far * way, qndm) for way in directions] for far in distances]
        costs, circuits = np.mean(found, axis=1).T
        return Price(
            lambda factors: np.sqrt(costs[0] / groups / factors),
            groups,
            circuits[0],
            louder=lambda away: np.sqrt(np.interp(away, distances, costs) / costs[0]),
        )

    def gradient(self, qndm: bool) -> Price:
        wanted, groups = [(index,) for index in self._tape.trainable_params], self._energy.groups
        if qndm:
            replay = Replay(self._tape, wanted, exact_gradient(self._tape))
            return _qndm_price(replay, len(wanted), 100, groups)
        shifts = [
            qml.gradients.param_shift(self._tape.copy(trainable_params=[i])) for (i,) in wanted
        ]
        variances = [baseline(*shift).equal / len(shift[0]) / groups for shift in shifts]
        return _equal_price(np.array(variances), groups * (sum(len(t) for t, _ in shifts) + 1))

    def _matrix(self, exact: np.ndarray, kind: type[Outputs | Metric], least: int) -> Price:
        """Every entry is measured, and all are given the root mean square of their errors."""
        price = _qndm_price(
            Replay(self._tape, self._entries, exact[0][self._upper], kind=kind),
            len(self._entries),
            least,
        )
        return Price(
            lambda factors: np.sqrt(np.mean(price.errors(factors) ** 2, axis=1, keepdims=True)),
            price.least_shots,
            price.circuits,
        )

    def hessian(self, qndm: bool) -> Price:
        if qndm:
            return self._matrix(self._landscape.hessians(self._x), Outputs, 100)
        chosen, rivals = rivals_for(self._tape)
        circuits = len(parameter_shift(self._tape, self._entries).tapes) * rivals.groups
        return _equal_price(rivals.equal / len(chosen) * len(self._entries) / circuits, circuits)

    def metric(self, qndm: bool) -> Price:
        exact = self._landscape.metrics(self._x)
        if qndm:
            return self._matrix(exact, Metric, 20)
        run, total = partial(qml.execute, device=qml.device("default.qubit", seed=0)), 10**5
        runs = [pennylanes_metric(self._tape, total, run) for _ in range(5)]
        variance = total * np.mean([(metric - exact[0])[self._upper] ** 2 for metric, _ in runs])
        least = 20 * len(self._entries)
        return Price(lambda factors: np.sqrt(variance / least / factors), least, len(runs[0][1]))


def _shot_adaptive(tape: QuantumScript, landscape: Landscape) -> Method:
    terms = {word: abs(c) for word, c in tape.observables[0].pauli_rep.items() if word}
    sizes, wires = np.array(list(terms.values())), range(len(tape.wires))
    shifted, finish = qml.gradients.param_shift(tape)
    weights = np.array([finish(tuple(unit)) for unit in np.eye(len(shifted))]).T
    device = qml.device("lightning.qubit", wires=wires)
    states = scipy.sparse.csr_array(
        np.array(qml.execute([t.copy(measurements=[qml.state()]) for t in shifted], device))
    )
    matrices = (word.to_mat(wires, format="csr").T for word in terms)
    means = np.array([(states.conj() * (states @ m)).sum(axis=1).real for m in matrices])
    squares = (1 - means**2) @ weights.T**2 + (means @ weights.T) ** 2
    variances = sizes.sum() * sizes @ squares - exact_gradient(tape) ** 2
    return descents.ShotAdaptive(landscape, sizes, variances)


def medians(method: Method, start: np.ndarray, target: float, hopeless: float) -> np.ndarray:
    """For each setting, the median shots, circuits and steps that reach the energy ``target``.

    A training is given up at ``hopeless`` shots, or at three times those of the best setting.
    """
    angles, spent = np.tile(start, (method.runs, 1)), np.zeros((method.runs, 3))
    final, live = np.full((method.runs, 3), np.inf), np.arange(method.runs)
    for count in range(1, method.most_steps + 1):
        arrived = method.landscape.energies(angles[live]) < target
        final[live[arrived]] = spent[live[arrived]]
        best = np.median(final[:, 0].reshape(-1, SEEDS), axis=1).min()
        if not (live := live[~arrived & (spent[live, 0] < min(3 * best, hopeless))]).size:
            break
        angles[live], bill = method.step(angles[live], live, count)
        spent[live] += np.pad(bill, ((0, 0), (0, 1)), constant_values=1)
    return np.median(final.reshape(-1, SEEDS, 3), axis=1)


def _methods(name: str, tape: QuantumScript, landscape: Landscape) -> dict[tuple, Callable]:
    """For an optimiser, and whether QNDM measures for it."""
    prices, has_layers = Prices(tape, landscape), "layers" in name
    gradient, energy = cache(prices.gradient), cache(prices.energy)
    makers: dict[str, Callable[[bool], Method]] = {
        "gradient descent": lambda q: descents.Descent(landscape, gradient(q), 1 + 3 * has_layers),
        "SPSA": lambda q: descents.SPSA(landscape, energy(q)),
    }
    if "LiH" not in name:
        makers["Newton"] = lambda q: descents.Newton(landscape, gradient(q), prices.hessian(q))
    if has_layers:  # qml.metric_tensor is wrong for excitations
        makers["natural gradient"] = lambda q: descents.Natural(
            landscape, gradient(q), prices.metric(q)
        )
        makers["QNSPSA"] = lambda q: descents.QNSPSA(landscape, energy(q))
    methods = {(k, q): partial(make, q) for k, make in makers.items() for q in (False, True)}
    if not has_layers:
        methods["ExcitationSolve", True] = lambda: descents.ExcitationSolve(
            landscape, energy(True, one_angle=True)
        )
    if "H4" in name:
        methods["shot-adaptive", False] = partial(_shot_adaptive, tape, landscape)
    return methods


def _setting_out(name: str) -> tuple[QuantumScript, Landscape, np.ndarray, float]:
    """The tape halfway to the minimum, its landscape, the first angles, and the target energy."""
    tape = _real_layers() if "layers" in name else problem(name)
    landscape, drawn = Landscape(tape), np.array(tape.get_parameters())
    np.testing.assert_allclose(landscape.gradients(drawn[None])[0], exact_gradient(tape), atol=1e-9)
    start = drawn if "layers" in name else 0 * drawn
    lowest = scipy.optimize.minimize(
        lambda x: landscape.energies(x[None])[0],
        start,
        jac=lambda x: landscape.gradients(x[None])[0],
    )
    # Not at the start, since gates at angle zero are cheaper to read than they ever are again.
    halfway = (start + lowest.x) / 2 + 1e-3
    tape = tape.bind_new_parameters(halfway.tolist(), tape.trainable_params)
    return tape, landscape, start, lowest.fun + ACCURACY


def table(
    names: Iterable[str] = ("H2 real layers", "H4 excitations", "LiH excitations"),
) -> Iterable[Row]:
    for name in names:
        tape, landscape, start, target = _setting_out(name)
        reference = np.inf
        for (optimizer, qndm), make in _methods(name, tape, landscape).items():
            results = medians(method := make(), start, target, 30 * reference)
            shots, circuits, steps = results[best := np.argmin(results[:, 0])]
            reference, arrived = reference if np.isfinite(reference) else shots, np.isfinite(shots)
            settings = (f"{k} {x[best * SEEDS]:.3g}" for k, x in method.settings.items())
            yield {
                "problem": name,
                "optimiser": optimizer,
                "measured by": "QNDM" if qndm else "PennyLane",
                "steps": round(steps) if arrived else None,
                "circuits": circuits if arrived else None,
                "shots": shots if arrived else None,
                "fewer shots": reference / shots if arrived else None,
                "best setting": ", ".join(settings) if arrived else None,
            }


def regularisation() -> Iterable[Row]:
    """The natural gradient's shots with QNDM, by ``lam`` over the norm of the metric's noise."""
    tape, landscape, start, target = _setting_out("H2 real layers")
    method = _methods("H2 real layers", tape, landscape)["natural gradient", True]()
    shots, lams = medians(method, start, target, np.inf)[:, 0], method.settings["lam"][::SEEDS]
    yield {f"{lam:g}": shots[lams == lam].min() for lam in np.unique(lams)}
