"""The result of ``compare``."""

import html
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...options import parse_choice
from .. import tables
from .uncertainty import NORMAL_95, Ratio

QNDM, SHIFT, HADAMARD, EXPERT = "QNDM", "parameter shift", "Hadamard", "expert shift"
SMALL_ANGLES = f"{QNDM}, small angles"
# A ratio nearer to 1 than this is no reason to change methods, even if certain. A judgement.
_WORTH_CHANGING = 1.2
# An advantage above this means that a method has no error but that of rounding. A judgement.
_ONLY_ROUNDING = 1e15
# A predicted advantage lies within this factor of the true one in the benchmark "predictions".
PREDICTION_FACTOR = 2.0

Record = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Comparison:
    records: list[Record]
    """One plain dict for each method and budget.

    ``budget`` is the shots for each gate parameter, and ``error`` the root mean square over the
    derivatives by the arguments. ``circuits``, ``shots`` and ``two_qubit_gates`` (each circuit's,
    times its shots) are for one whole gradient or Hessian. ``seconds`` is the time that measuring
    the error took, for each seed. The method ``"QNDM"`` is the QNode's own mode.
    """
    settings: dict[str, dict[str, Any]]
    """The options behind each method of QNDM."""
    expert_records: list[Record]
    """Those of expert shift, whether or not ``records`` lists them too."""
    uncertainties: dict[tuple[str, int], float]
    """For a method and a budget, the standard deviation of the logarithm of the squared error."""
    remarks: dict[str, str]
    """What the verdict adds if a method is the best."""
    predicted: bool
    """Whether the errors are predictions, because the circuit was too large to simulate."""

    def _rows(self, method: str) -> list[Record]:
        records = self.expert_records if method == EXPERT else self.records
        return [record for record in records if record["method"] == method]

    def _uncertainty(self, record: Record) -> float:
        return self.uncertainties[record["method"], record["budget"]]

    def _ratio(self, rivals: list[Record], ours: list[Record], cost: str) -> Ratio:
        """Cost × squared error of the rival over ours, as a geometric mean over our budgets."""
        theirs, own = ([r[cost] * r["error"] ** 2 for r in rows] for rows in (rivals, ours))
        with np.errstate(divide="ignore", invalid="ignore"):
            # For a baseline that product does not depend on the budget, so its mean is best.
            is_baseline = not rivals[0]["method"].startswith(QNDM)
            rival = np.mean(theirs) if is_baseline else np.exp(np.mean(np.log(theirs)))
            value = float(rival / np.exp(np.mean(np.log(own))))
        value = math.inf if value > _ONLY_ROUNDING else value
        parts = [self._uncertainty(row) / len(rows) for rows in (rivals, ours) for row in rows]
        if self.predicted and rivals[0]["method"] != ours[0]["method"]:
            parts = [math.log(PREDICTION_FACTOR) / NORMAL_95]
        return Ratio.of(value, math.hypot(*parts))

    def advantage(self, method: str = QNDM, over: str = SHIFT, cost: str = "shots") -> Ratio:
        """How many times less one method needs than another, at equal error.

        Args:
            method: A method of ``records``.
            over: The rival, such as ``"expert shift"``.
            cost: ``"shots"`` or ``"two_qubit_gates"``.

        Returns:
            The geometric mean over the budgets as ``value``, with ``low`` and ``high`` for its 95%
            interval.

        Raises:
            OptionError: If a method did not run, or the cost is unknown.
        """
        ran = tuple(dict.fromkeys(r["method"] for r in [*self.records, *self.expert_records]))
        rivals = self._rows(parse_choice("over", over, ran))
        ours = self._rows(parse_choice("method", method, ran))
        return self._ratio(rivals, ours, parse_choice("cost", cost, ("shots", "two_qubit_gates")))

    @property
    def shot_advantage(self) -> float:
        """How many times fewer shots the QNode's own mode needs, at equal error."""
        return self.advantage().value

    @property
    def shot_advantages(self) -> dict[str, float]:
        """The same for every method of ``records``."""
        methods = dict.fromkeys(record["method"] for record in self.records)
        return {method: self.advantage(method).value for method in methods if method != SHIFT}

    @property
    def _best(self) -> str:
        """Of the modes that are level with the best in shots, that with the fewest circuits."""
        pairs = self.shot_advantages.items()
        ours = {method: x for method, x in pairs if method.startswith(QNDM) and not np.isnan(x)}
        # An approximation is named only if it clearly beats every exact mode.
        if (windows := ours.pop(SMALL_ANGLES, 0)) > _WORTH_CHANGING * max(ours.values(), default=0):
            ours = {SMALL_ANGLES: windows}
        level = [method for method, x in ours.items() if _WORTH_CHANGING * x >= max(ours.values())]
        return min(level, key=lambda method: self._rows(method)[-1]["circuits"], default=QNDM)

    @property
    def options(self) -> dict[str, Any]:
        """The ``gradient_kwargs`` of the best mode."""
        return self.settings[self._best]

    @property
    def verdict(self) -> str:
        """The best mode against parameter shift and expert shift, and what to write."""
        best = self._best
        shots, gates = (self.advantage(best, cost=cost) for cost in ("shots", "two_qubit_gates"))
        if not np.isfinite(shots.value) or shots.value == 0:
            return "No verdict: one method has no shot noise at this point. Try other parameters."
        circuits = self._rows(SHIFT)[-1]["circuits"] / self._rows(best)[-1]["circuits"]
        is_unsure = _is_too_close(shots)
        loses = _WORTH_CHANGING * shots.value < 1 and not is_unsure
        saves_shots = shots.value >= _WORTH_CHANGING and not is_unsure
        opening = "Too close to call: QNDM" if is_unsure else "QNDM loses: it" if loses else "QNDM"
        sentences = [
            f"{opening} needs {_in_words(shots, 'shots')}, "
            f"{_in_words(Ratio.of(circuits, 0), 'circuits')} and "
            f"{_in_words(gates, 'two-qubit gates')}, against grouped parameter shift at equal "
            "error."
        ]
        if self.expert_records:
            expert = self.advantage(best, over=EXPERT)
            unsure = ", which is too close to call" if _is_too_close(expert) else ""
            sentences.append(f"Against expert shift it needs {_in_words(expert, 'shots')}{unsure}.")
        if self.predicted:
            sentences.insert(0, "These are predictions: the circuit is too large to simulate.")
        elif is_unsure:
            sentences.append("More seeds may decide it.")
        if self.remarks[best]:
            sentences.append(self.remarks[best])
        if saves_shots or (circuits >= _WORTH_CHANGING and not loses):
            sentences.append(f'Use diff_method="qndm", gradient_kwargs={self.options!r}')
        else:
            sentences.append('Use diff_method="parameter-shift"')
        return " ".join(sentences)

    def _table(self) -> list[Record]:
        """The records without their times, and with each one's advantage."""
        rows = []
        for record in self.records:
            ratio = self._ratio(self._rows(SHIFT), [record], "shots")
            row = {name: value for name, value in record.items() if name != "seconds"}
            if self.predicted:
                row = {"predicted error" if name == "error" else name: x for name, x in row.items()}
            rows.append({**row, "shot advantage": None if record["method"] == SHIFT else ratio})
        return rows

    def __repr__(self) -> str:
        return f"{tables.as_text(self._table())}\n{self.verdict}"

    def _repr_html_(self) -> str:
        return f"{tables.as_html(self._table())}<p>{html.escape(self.verdict)}</p>"

    def plot(self, ax: Any = None) -> Any:
        """Draw each method's error against its shots, with 95% intervals.

        Args:
            ax: Matplotlib axes. By default, new ones.

        Returns:
            The axes.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        methods = dict.fromkeys(record["method"] for record in self.records)
        for method, marker in zip(methods, "os^vDx+*", strict=False):
            rows = self._rows(method)
            shots, errors = (np.array([row[name] for row in rows]) for name in ("shots", "error"))
            (line,) = ax.loglog(
                shots,
                errors,
                marker=marker,
                fillstyle="none",
                linestyle="-" if method.startswith(QNDM) else "--",
                label=f"{method} ({rows[-1]['circuits']:,} circuits)",
            )
            factors = np.exp([NORMAL_95 * self._uncertainty(row) / 2 for row in rows])
            ax.vlines(shots, errors / factors, errors * factors, color=line.get_color())
        label = f"{'predicted ' * self.predicted}RMS error of a derivative"
        ax.set(xlabel="total shots", ylabel=label)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize="small")
        return ax


def _is_too_close(ratio: Ratio) -> bool:
    """Whether the interval allows both a gain and a loss, and one of them would matter."""
    return ratio.low <= 1 <= ratio.high and max(ratio.high, 1 / (ratio.low or 1)) > _WORTH_CHANGING


def _in_words(ratio: Ratio, noun: str) -> str:
    """Such as "3.8× fewer shots (3.1 to 4.6)"."""
    if ratio.value == 0 or not np.isfinite(ratio.value):  # one of the two methods needs none at all
        return {0: "more ", np.inf: "fewer "}.get(ratio.value, "as many ") + noun
    if _is_too_close(ratio):
        return f"between {_factor(1 / ratio.low)}× more and {_factor(ratio.high)}× fewer {noun}"
    direction = "fewer" if ratio.value >= 1 else "more"
    value, *ends = ratio if ratio.value >= 1 else [1 / number for number in ratio]
    if value < _WORTH_CHANGING:
        return f"about as many {noun}"
    low, high = map(_factor, sorted(ends))
    return f"{_factor(value)}× {direction} {noun}" + (f" ({low} to {high})" if low != high else "")


def _factor(number: float) -> str:
    return f"{number:,.{int(number < 9.95)}f}"
