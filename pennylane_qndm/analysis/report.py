"""The result of ``compare``."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import tables

QNDM, SHIFT, HADAMARD = "QNDM", "parameter shift", "Hadamard"


@dataclass(frozen=True, repr=False)
class Comparison:
    records: list[dict[str, Any]]
    """One plain dict for each method and budget.

    ``budget`` is the shots for each derivative, and ``error`` the root mean square over derivatives
    and seeds. ``circuits``, ``shots``, ``two_qubit_gates`` (each circuit's, times its shots) and
    ``seconds`` are for one whole gradient or Hessian.
    """

    def _rows(self, method: str) -> list[dict[str, Any]]:
        return [record for record in self.records if record["method"] == method]

    @property
    def shot_advantage(self) -> float:
        """Shots × squared error of parameter shift over QNDM's: a geometric mean over budgets."""
        shift, qndm = ([r["shots"] * r["error"] ** 2 for r in self._rows(m)] for m in (SHIFT, QNDM))
        with np.errstate(divide="ignore", invalid="ignore"):
            # For parameter shift that product does not depend on the budget.
            return float(np.mean(shift) / np.exp(np.mean(np.log(qndm))))

    @property
    def verdict(self) -> str:
        advantage = self.shot_advantage
        if not np.isfinite(advantage) or advantage == 0:
            return "No verdict: one method has no shot noise at this point. Try other parameters."
        circuits = self._rows(SHIFT)[-1]["circuits"] / self._rows(QNDM)[-1]["circuits"]
        outcome = "QNDM needs" if advantage >= 1 else "QNDM loses: it needs"
        link = "and" if (advantage >= 1) == (circuits >= 1) else "but"
        return (
            f"{outcome} {_times(advantage)} shots {link} {_times(circuits)} circuits than grouped "
            "parameter shift, at equal error."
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
        for method, marker in ((QNDM, "o"), (SHIFT, "s"), (HADAMARD, "^")):
            if rows := self._rows(method):
                label = f"{method} ({rows[-1]['circuits']:,} circuits)"
                ax.loglog(
                    [r["shots"] for r in rows],
                    [r["error"] for r in rows],
                    marker=marker,
                    label=label,
                )
        ax.set(xlabel="total shots", ylabel="RMS error of a derivative")
        ax.set_ylim(top=5 * ax.get_ylim()[1])  # room for the legend
        ax.legend(loc="upper right")
        return ax


def _times(ratio: float) -> str:
    factor = max(ratio, 1 / ratio)
    return f"{factor:,.{int(factor < 10)}f}× {'fewer' if ratio >= 1 else 'more'}"
