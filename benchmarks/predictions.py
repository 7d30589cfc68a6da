"""How far the predictions of ``compare`` are from the truth, on circuits that can be simulated."""

from collections.abc import Iterable
from typing import Any
from unittest.mock import patch

from pennylane_qndm import compare
from pennylane_qndm.tools.comparison.predicted import Predicted

from .problems import problem, qnode_of
from .shots import BUDGET, DRAWS
from .widths import lattice, pairs_of

AUTO, SHIFT, EXPERT = "QNDM", "parameter shift", "expert shift"
NAMES = ("H4 layered", "LiH layered", "Random layered", "Heisenberg layered", "QAOA 3-regular")
NEAR_HARTREE_FOCK = ("H3+ excitations", "H4 excitations", "LiH excitations")


def table() -> Iterable[dict[str, Any]]:
    """Each cell is a prediction over the truth, for ``"auto"`` at 10⁴."""
    tapes = {
        "Ising line of 12": lattice("Ising", pairs_of("line", 12), seed=DRAWS[0]),
        **{name: problem(name, DRAWS[0]) for name in (*NAMES, *NEAR_HARTREE_FOCK)},
    }
    for name, tape in tapes.items():
        qnode, angles = qnode_of(tape, "qndm")
        measure = compare(qnode, mode="auto", budget=BUDGET, expert=True, seeds=2)
        true = measure(angles)
        with patch.object(Predicted, "is_needed", return_value=True):
            predicted = measure(angles)
        errors = [{row["method"]: row["error"] for row in r.records} for r in (predicted, true)]
        yield {
            "problem": name,
            **{f"error of {m}": errors[0][m] / errors[1][m] for m in (AUTO, SHIFT, EXPERT)},
            **{
                f"saving over {m}": predicted.advantage(over=m).value / true.advantage(over=m).value
                for m in (SHIFT, EXPERT)
            },
        }
