"""The result of ``compare``."""

from __future__ import annotations

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import tables

QNDM, SHIFT, HADAMARD = "QNDM", "parameter shift", "Hadamard"
# Ratios nearer to 1 than this are within the noise of a comparison.
_LEVEL = 1.2


@dataclass(frozen=True, repr=False)
class Comparison:
    records: list[dict[str, Any]]
    """One plain dict for each method and budget.

    ``budget`` is the shots for each derivative, and ``error`` the root mean square over derivatives
    and seeds. ``circuits``, ``shots``, ``two_qubit_gates`` (each circuit's, times its shots) and
    ``seconds`` are for one whole gradient or Hessian. The method ``"QNDM"`` is the QNode's own
    mode.
    """
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The options behind each method of QNDM."""

    def _rows(self, method: str) -> list[dict[str, Any]]:
        return [record for record in self.records if record["method"] == method]

    def _advantage(self, method: str, cost: str) -> float:
        """Cost × squared error of parameter shift over a method's, as a geometric mean."""
        shift, ours = ([r[cost] * r["error"] ** 2 for r in self._rows(m)] for m in (SHIFT, method))
        with np.errstate(divide="ignore", invalid="ignore"):
            # For parameter shift that product does not depend on the budget.
            return float(np.mean(shift) / np.exp(np.mean(np.log(ours))))

    @property
    def shot_advantage(self) -> float:
        """How many times fewer shots the QNode's own mode needs, at equal error."""
        return self._advantage(QNDM, "shots")

    @property
    def shot_advantages(self) -> dict[str, float]:
        """The same for every method."""
        methods = dict.fromkeys(record["method"] for record in self.records)
        return {method: self._advantage(method, "shots") for method in methods if method != SHIFT}

    @property
    def _best(self) -> str:
        """Of the modes that are level with the best in shots, that with the fewest circuits."""
        ours = {m: x for m, x in self.shot_advantages.items() if m != HADAMARD and np.isfinite(x)}
        level = [method for method, x in ours.items() if _LEVEL * x >= max(ours.values())]
        return min(level, key=lambda method: self._rows(method)[-1]["circuits"], default=QNDM)

    @property
    def options(self) -> dict[str, Any]:
        """The ``gradient_kwargs`` of the best mode."""
        return self.settings.get(self._best, {})

    @property
    def verdict(self) -> str:
        """The best mode against grouped parameter shift, and what to write."""
        best = self._best
        shots, gates = (self._advantage(best, cost) for cost in ("shots", "two_qubit_gates"))
        if not np.isfinite(shots) or shots == 0:
            return "No verdict: one method has no shot noise at this point. Try other parameters."
        circuits = self._rows(SHIFT)[-1]["circuits"] / self._rows(best)[-1]["circuits"]
        outcome = "QNDM needs" if _LEVEL * shots >= 1 else "QNDM loses: it needs"
        advice = f'diff_method="qndm", gradient_kwargs={self.options!r}'
        if _LEVEL * shots < 1 or max(shots, circuits) < _LEVEL:
            advice = 'diff_method="parameter-shift"'
        return (
            f"{outcome} {_times(shots)} shots, {_times(circuits)} circuits and {_times(gates)} "
            f"two-qubit gates, against grouped parameter shift at equal error. Use {advice}"
        )

    def __repr__(self) -> str:
        return f"{tables.as_text(self.records)}\n{self.verdict}"

    def _repr_html_(self) -> str:
        return f"{tables.as_html(self.records)}<p>{html.escape(self.verdict)}</p>"

    def plot(self, ax: Any = None) -> Any:
        """Draw error against shots on Matplotlib axes, new ones by default, and return them."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        methods = dict.fromkeys(record["method"] for record in self.records)
        for method, marker in zip(methods, "os^vDx", strict=False):
            rows = self._rows(method)
            ax.loglog(
                [row["shots"] for row in rows],
                [row["error"] for row in rows],
                marker=marker,
                fillstyle="none",
                linestyle="-" if method.startswith(QNDM) else "--",
                label=f"{method} ({rows[-1]['circuits']:,} circuits)",
            )
        ax.set(xlabel="total shots", ylabel="RMS error of a derivative")
        ax.set_ylim(top=12 * ax.get_ylim()[1])  # room for the legend
        ax.legend(loc="upper right", fontsize="small")
        return ax


def _times(ratio: float) -> str:
    if ratio == 0 or not np.isfinite(ratio):  # one of the two methods needs none at all
        return {0: "more", np.inf: "fewer"}.get(ratio, "as many")
    if (factor := max(ratio, 1 / ratio)) < _LEVEL:
        return "about as many"
    return f"{factor:,.{int(factor < 9.95)}f}× {'fewer' if ratio >= 1 else 'more'}"
