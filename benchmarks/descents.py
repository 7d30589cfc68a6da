"""Optimisers on exact derivatives with added normal noise, for many trainings at once."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_qndm.tools.optimizers.newton import believed_curvatures, damped_move

from .landscapes import Landscape

SEEDS = 9
STEP_SIZES = np.array([0.025, 0.05, 0.1, 0.2, 0.4, 0.8])
SHOT_FACTORS = (1, 3, 10, 30, 100, 300)
# An excitation's energy has the period 4π and five Fourier coefficients, which these turns fix.
TURNS = 4 * np.pi / 5 * np.arange(5)


@dataclass(frozen=True)
class Price:
    """What a method pays for one energy, gradient, Hessian or metric, by a factor on its shots."""

    errors: Callable[[np.ndarray], np.ndarray]
    """From a column of factors, to a row of standard errors for each."""
    least_shots: float
    circuits: float
    forward: tuple[float, float] = (0, 0)
    """The shots and circuits of a forward pass that does not grow with the factor."""
    louder: Callable[[np.ndarray], np.ndarray] = np.ones_like
    """The factor on the errors of an energy that is measured this far from the current angles."""

    def spent(self, factors: np.ndarray) -> np.ndarray:
        """A row of shots and circuits for each factor."""
        return np.stack([self.least_shots * factors, self.circuits + 0 * factors], 1) + self.forward


class Method:
    """Holds a grid of settings, each for ``SEEDS`` trainings."""

    most_steps = 800

    def __init__(self, landscape: Landscape, price: Price, **grid: Any) -> None:
        self.landscape, self.price, self.rng = landscape, price, np.random.default_rng(0)
        rows = np.repeat(list(product(*grid.values())), SEEDS, axis=0).astype(float)
        self.settings, self.runs = dict(zip(grid, rows.T, strict=True)), len(rows)

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the new angles of the ``live`` trainings, and the shots and circuits spent."""
        raise NotImplementedError

    def noisy(self, exact: np.ndarray, live: np.ndarray, away: Any = 0.0) -> np.ndarray:
        errors = self.price.errors(self.settings["shots"][live, None])
        return self.rng.normal(exact, errors * self.price.louder(away))

    def symmetric_noise(self, errors: np.ndarray) -> np.ndarray:
        size = self.landscape.size
        noise = np.triu(self.rng.normal(size=(len(errors), size, size)))
        return errors[:, :, None] * (noise + np.triu(noise, 1).transpose(0, 2, 1))


class Descent(Method):
    def __init__(self, landscape: Landscape, price: Price, scale: float = 1) -> None:
        super().__init__(landscape, price, stepsize=scale * STEP_SIZES, shots=SHOT_FACTORS)

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        size, shots = (column[live] for column in self.settings.values())
        slopes = self.noisy(self.landscape.gradients(x), live)
        return x - size[:, None] * slopes, self.price.spent(shots)


class Natural(Method):
    """``qml.QNGOptimizer``. Its ``lam`` is given in units of the norm of the metric's noise."""

    most_steps = 300

    def __init__(self, landscape: Landscape, price: Price, metric: Price) -> None:
        grid = {"stepsize": STEP_SIZES[1:], "shots": SHOT_FACTORS[:5], "metric": (1, 10)}
        super().__init__(landscape, price, **grid, lam=(0.5, 2, 4, 8))
        self._metric = metric

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        size, shots, for_metric, lam = (column[live] for column in self.settings.values())
        errors = self._metric.errors(for_metric[:, None])
        shift = 2 * np.sqrt(x.shape[1]) * (lam * errors[:, 0])[:, None, None] * np.eye(x.shape[1])
        metrics = self.landscape.metrics(x) + self.symmetric_noise(errors) + shift
        slopes = self.noisy(self.landscape.gradients(x), live)
        moves = np.linalg.solve(metrics, slopes[:, :, None])[:, :, 0]
        return x - size[:, None] * moves, self.price.spent(shots) + self._metric.spent(for_metric)


class Newton(Method):
    """``NewtonOptimizer(retries=0)``. It is told the Hessian's noise, whoever measures that."""

    most_steps = 100

    def __init__(self, landscape: Landscape, price: Price, hessian: Price) -> None:
        grid = {"stepsize": (0.25, 0.5, 1), "shots": SHOT_FACTORS, "hessian": (1, 10, 100)}
        super().__init__(landscape, price, **grid)
        self._hessian = hessian

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        size, shots, for_hessian = (column[live] for column in self.settings.values())
        errors = self._hessian.errors(for_hessian[:, None])
        hessians = self.landscape.hessians(x) + self.symmetric_noise(errors)
        slopes, moves = self.noisy(self.landscape.gradients(x), live), []
        for hessian, slope, like in zip(
            hessians, slopes, self.symmetric_noise(errors), strict=True
        ):
            curvatures, axes = believed_curvatures(hessian, np.linalg.norm(like, 2))
            moves.append(axes @ damped_move(axes.T @ slope, curvatures, 1.0))
        return x + size[:, None] * moves, self.price.spent(shots) + self._hessian.spent(for_hessian)


class SPSA(Method):
    """``qml.SPSAOptimizer``, with its own exponents, and ``A`` at a tenth of ``maxiter``.

    Its manual sets ``c`` to the energy's noise, and by default it is 0.2. Both are tried, with two
    others. ``first`` is the size of the first step, from which ``a`` follows.
    """

    most_steps = 3000

    def __init__(self, landscape: Landscape, energy: Price) -> None:
        grid = {"first": STEP_SIZES[:5] / 2, "shots": (1, 10, 100, 1000, 10_000)}
        super().__init__(landscape, energy, **grid, c=(0, 0.1, 0.2, 0.4))
        noise = energy.errors(self.settings["shots"][:, None])[:, 0]
        self.settings["c"] = np.where(self.settings["c"], self.settings["c"], noise)
        self._gains = qml.SPSAOptimizer(maxiter=self.most_steps)

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        (first, shots, c), gains = (column[live] for column in self.settings.values()), self._gains
        slopes = simultaneous_slopes(self, x, live, c / count**gains.gamma)
        size = first * ((gains.A + 1) / (gains.A + count)) ** gains.alpha
        return x - size[:, None] * slopes, 2 * self.price.spent(shots)


def simultaneous_slopes(
    method: Method, x: np.ndarray, live: np.ndarray, width: np.ndarray
) -> np.ndarray:
    move = width[:, None] * method.rng.choice([-1, 1], x.shape)
    up, down = (
        method.noisy(method.landscape.energies(x + m)[:, None], live, width[:, None])
        for m in (move, -move)
    )
    return (up - down) / (2 * move)


class ExcitationSolve(Method):
    """Sets one angle after another to the minimum of its fitted curve (arXiv:2409.05939).

    With ``reuse``, the last fit's minimum stands for the energy at the current angles.
    """

    most_steps = 500

    def __init__(self, landscape: Landscape, energy: Price) -> None:
        super().__init__(landscape, energy, shots=np.geomspace(10, 10**4, 13), reuse=(0, 1))
        self._lowest = np.zeros(self.runs)
        self._grid = np.linspace(-2 * np.pi, 2 * np.pi, 4001)
        self._fit = np.linalg.solve(_waves(TURNS).T, _waves(self._grid).T)

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        shots, reuse = (column[live] for column in self.settings.values())
        axis, reuse = np.eye(x.shape[1])[(count - 1) % x.shape[1]], reuse * (count > 1)
        exact = np.transpose([self.landscape.energies(x + turn * axis) for turn in TURNS])
        energies = self.noisy(exact, live, TURNS)
        energies[:, 0] = np.where(reuse, self._lowest[live], energies[:, 0])
        curves = energies @ self._fit
        self._lowest[live], moves = curves.min(axis=1), self._grid[curves.argmin(axis=1)]
        return x + np.outer(moves, axis), (len(TURNS) - reuse)[:, None] * self.price.spent(shots)


def _waves(angles: np.ndarray) -> np.ndarray:
    waves = [wave(k * angles / 2) for k in (1, 2) for wave in (np.cos, np.sin)]
    return np.transpose([np.ones_like(angles), *waves])


class QNSPSA(Method):
    """``qml.QNSPSAOptimizer(blocking=False)``. Each of its four overlaps takes one circuit."""

    most_steps = 1500

    def __init__(self, landscape: Landscape, energy: Price) -> None:
        grid = {"stepsize": STEP_SIZES[:4] / 4, "shots": (3, 10, 100)}
        super().__init__(landscape, energy, **grid, width=(0.1, 0.3), regularization=(0.003, 0.1))
        self._metrics = np.tile(np.eye(landscape.size), (self.runs, 1, 1))

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        size, shots, width, shift = (column[live] for column in self.settings.values())
        u, v = self.rng.choice([-1, 1], (2, *x.shape))
        here, difference = self.landscape.states(x), 0
        for sign, move in (1, u + v), (-1, u), (-1, v - u), (1, -u):
            overlap = (here * self.landscape.states(x + width[:, None] * move)).sum(axis=0) ** 2
            difference += sign * self.rng.binomial(shots.astype(int), overlap.clip(0, 1)) / shots
        outer = u[:, :, None] * v[:, None] * (-difference / (8 * width**2))[:, None, None]
        mean = (count * self._metrics[live] + outer + outer.transpose(0, 2, 1)) / (count + 1)
        values, axes = np.linalg.eigh(mean)
        values = (np.abs(values) + shift[:, None]) / (1 + shift[:, None])
        self._metrics[live] = metrics = axes * values[:, None] @ axes.transpose(0, 2, 1)
        moves = np.linalg.solve(metrics, simultaneous_slopes(self, x, live, width)[:, :, None])
        spent = 2 * self.price.spent(shots) + np.stack([4 * shots, 4 + 0 * shots], 1)
        return x - size[:, None] * moves[:, :, 0], spent


class _OneShotAdaptive(qml.ShotAdaptiveOptimizer):
    def compute_grad(self, objective_fn: Any, args: Any, kwargs: Any) -> Any:
        (slope, variances, rng), (shots,) = objective_fn, self.s
        seen = variances * rng.chisquare(shots - 1) / (shots - 1)
        return [rng.normal(slope, np.sqrt(variances / shots))], [seen]


class ShotAdaptive(Method):
    """PennyLane's own rule for the shots, with each shot's term drawn by its weight.

    It pays only for the shots that it uses, and is spared the identity and the forward pass.
    """

    def __init__(self, landscape: Landscape, sizes: np.ndarray, variances: np.ndarray) -> None:
        largest = 2 / sizes.sum()  # it refuses a larger step
        price = Price(np.sqrt, 0, 0)
        super().__init__(landscape, price, stepsize=STEP_SIZES * largest, shots=SHOT_FACTORS)
        self._odds, self._variances = sizes / sizes.sum(), variances
        pairs = zip(*self.settings.values(), strict=True)
        self._each = [_OneShotAdaptive(int(100 * shots), stepsize=size) for size, shots in pairs]
        for optimizer in self._each:
            optimizer.check_learning_rate(sizes)

    def step(self, x: np.ndarray, live: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        new, spent = [], []
        for run, angles, slope in zip(live, x, self.landscape.gradients(x), strict=True):
            optimizer = self._each[run]
            new.append(optimizer.step((slope, self._variances, self.rng), qml.numpy.array(angles)))
            terms = np.sum(1 - (1 - self._odds) ** (optimizer.shots_used / 2 / len(angles)))
            # It counts two stops, and an excitation has four.
            spent.append((2 * optimizer.shots_used, 4 * len(angles) * terms))
        return np.array(new), np.array(spent)
