"""What the other methods pay for a derivative, as expected values from exact state vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pennylane_qndm.circuits.paulis.words import Word
from pennylane_qndm.tools.comparison import baselines as shifts
from pennylane_qndm.tools.comparison.expert import (
    in_parallel,
    least_variances,
    overlapping,
    parallel_shifts,
    without_zeros,
)
from pennylane_qndm.tools.comparison.variances import ExactMoments, true_covariances

Terms = dict[PauliWord, float]


@dataclass(frozen=True)
class Baseline:
    """Shots × variance of one derivative, under three ways of measuring."""

    groups: int
    equal: float
    """Qubit-wise commuting groups with equal shots, as ``default.qubit`` runs them."""
    qubit_wise: float
    """Such groups that overlap, with coefficients and shots split by the true covariances."""
    expert: float
    """The same with groups that merely commute, each measured after a Clifford circuit."""

    @classmethod
    def total(cls, rows: Sequence[Baseline]) -> Baseline:
        sums = {name: sum(getattr(row, name) for row in rows) for name in vars(rows[0])}
        return cls(**{**sums, "groups": max(row.groups for row in rows)})


def baseline(tapes: Sequence[QuantumScript], entry: Callable) -> Baseline:
    """``entry`` maps the results of the tapes to the derivative, which is linear in them."""
    row = {n: w for n, unit in enumerate(np.eye(len(tapes))) if (w := float(entry(tuple(unit))))}
    if not row:
        return Baseline(0, 0.0, 0.0, 0.0)
    return _each_alone(shifts.Baseline([tape.copy for tape in tapes], [row]), tapes[0])[0]


def shift_baselines(
    tape: QuantumScript, derivatives: Sequence[tuple[int, ...]], chosen: Iterable[int] | None = None
) -> list[Baseline]:
    """For each of the ``chosen`` derivatives, if all are measured, in parallel where possible."""
    chosen = range(len(derivatives)) if chosen is None else list(chosen)
    alone = _each_alone(shifts.parameter_shift(tape, [derivatives[k] for k in chosen]), tape)
    rows, shift = dict(zip(chosen, alone, strict=True)), shifts.parameter_shift(tape, derivatives)
    shift = without_zeros(shift, tape, derivatives)
    rows |= {k: replace(rows[k], qubit_wise=0.0, expert=0.0) for k in rows if not shift.rows[k]}
    for name in "qubit_wise", "expert":
        groups = _groups(name, *_terms_of(tape))
        for colour in parallel_shifts(tape, derivatives, shift, groups):
            if not rows.keys().isdisjoint(colour):
                squares = in_parallel(shift, groups, colour, true_covariances).squared_errors
                for k, square in zip(colour, squares, strict=True):
                    if k in rows:
                        rows[k] = replace(rows[k], **{name: square})
    return list(rows.values())


def expert_alone(tape: QuantumScript, derivatives: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Only ``Baseline.expert``, which is far quicker, for derivatives that all share terms."""
    shift = without_zeros(shifts.parameter_shift(tape, derivatives), tape, derivatives)
    return _at_ideal_shots(shift, "expert", tape)


def _each_alone(shift: shifts.Baseline, tape: QuantumScript) -> list[Baseline]:
    """The observable is that of ``tape``."""
    groups = _groups("equal", *_terms_of(tape))
    squares = shift.combine(exact_variances(shift, groups).sum(axis=1), power=2)
    equal = squares * [len(row) * len(groups) for row in shift.rows]
    ideal = (_at_ideal_shots(shift, name, tape) for name in ("qubit_wise", "expert"))
    return [Baseline(len(groups), *costs) for costs in zip(equal, *ideal, strict=True)]


def _at_ideal_shots(shift: shifts.Baseline, name: str, tape: QuantumScript) -> np.ndarray:
    spreads = np.sqrt(
        least_variances(shift, _groups(name, *_terms_of(tape)), true_covariances)
    ).sum(axis=1)
    return np.square([sum(abs(w) * spreads[n] for n, w in row.items()) for row in shift.rows])


def exact_variances(shift: shifts.Baseline, groups: Sequence[shifts.Group]) -> np.ndarray:
    return ExactMoments(shift, groups).variances()


def sorted_insertion(terms: Terms, qubit_wise: bool) -> list[list[PauliWord]]:
    """Written apart from the package's own, so that the rival does not share its faults."""

    def fits(clashes: int) -> bool:
        return not (clashes if qubit_wise else clashes.bit_count() % 2)

    wires = list({wire: None for word in terms for wire in word})
    groups: list[dict[PauliWord, tuple[int, int]]] = []
    for word in sorted(terms, key=lambda word: -abs(terms[word])):
        x, z = _masks(word, wires)
        fitting = (g for g in groups if all(fits(x & oz ^ z & ox) for ox, oz in g.values()))
        if (group := next(fitting, None)) is None:
            groups.append(group := {})
        group[word] = x, z
    return list(map(list, groups))


def _masks(word: PauliWord, wires: Sequence) -> tuple[int, int]:
    """The wires that a word flips, and those that give it a sign. The first is the highest bit."""
    bits = {wire: 1 << len(wires) - 1 - wires.index(wire) for wire in word}
    x, z = (sum(bits[w] for w in word if word[w] in letters) for letters in ("XY", "YZ"))
    return x, z


def _terms_of(tape: QuantumScript) -> list[tuple[PauliWord, float]]:
    return [(word, float(c)) for word, c in tape.observables[0].pauli_rep.items() if word]


@lru_cache(maxsize=6)
def _groups(name: str, *pairs: tuple[PauliWord, float]) -> list[shifts.Group]:
    """The groups behind a field of ``Baseline``."""
    terms, words = dict(pairs), {word: Word(word.items()) for word, _ in pairs}
    if name == "equal":
        groups = [[pairs[k][0] for k in own] for own in shifts.default_groups([*words.values()])]
    else:
        groups = sorted_insertion(terms, qubit_wise=name == "qubit_wise")
    own = [
        shifts.Group(tuple(words[w] for w in group), np.array([[terms[w]] for w in group]))
        for group in groups
    ]
    return own if name == "equal" else overlapping(own, qubit_wise=name == "qubit_wise")
