"""What the other methods pay for a derivative, as expected values from exact state vectors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pennylane_qndm.analysis.comparison import baselines as shifts
from pennylane_qndm.analysis.comparison.expert import parallel_shifts
from pennylane_qndm.paulis.words import Word

Terms = dict[PauliWord, float]


@dataclass(frozen=True)
class Baseline:
    """Shots × variance of one derivative, under three ways of measuring."""

    groups: int
    equal: float
    """Qubit-wise commuting groups with equal shots, as ``default.qubit`` runs them."""
    qubit_wise: float
    """Such groups by sorted insertion, with shots split by their true variances."""
    expert: float
    """The same with groups that merely commute, each measured after a Clifford circuit."""

    @classmethod
    def total(cls, rows: Sequence[Baseline]) -> Baseline:
        sums = {name: sum(getattr(row, name) for row in rows) for name in vars(rows[0])}
        return cls(**{**sums, "groups": max(row.groups for row in rows)})


def baseline(tapes: Sequence[QuantumScript], entry: Callable) -> Baseline:
    """``entry`` maps the results of the tapes to the derivative, which is linear in them."""
    weights = [float(entry(tuple(unit))) for unit in np.eye(len(tapes))]
    return _each_alone(tapes, [[pair for pair in enumerate(weights) if pair[1]]])[0]


def shift_baselines(
    tape: QuantumScript, derivatives: Sequence[tuple[int, ...]], chosen: Iterable[int] | None = None
) -> list[Baseline]:
    """For each of the ``chosen`` derivatives, if all are measured, in parallel where possible."""
    chosen = range(len(derivatives)) if chosen is None else list(chosen)
    shift = shifts.parameter_shift(tape, [derivatives[k] for k in chosen])
    rows = dict(zip(chosen, _each_alone(shift.tapes, shift.weighted_circuits), strict=True))
    for name in "qubit_wise", "expert":
        groups = [_as_group(terms) for terms in _groupings(*_terms_of(tape))[name]]
        for colour in parallel_shifts(tape, derivatives, groups):
            if not rows.keys().isdisjoint(colour):
                cells = {k: _in_a_colour(tape, derivatives[k], own) for k, own in colour.items()}
                shares = np.sqrt(sum(cells.values())) + 1e-300
                for k in rows.keys() & colour:
                    cost = np.sum(cells[k] / shares) * shares.sum() / len(colour)
                    rows[k] = replace(rows[k], **{name: cost})
    return list(rows.values())


def expert_alone(tape: QuantumScript, derivatives: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Only ``Baseline.expert``, which is far quicker, for derivatives that all share terms."""
    shift, terms = shifts.parameter_shift(tape, derivatives), dict(_terms_of(tape))
    states, groups = _States(shift.tapes), sorted_insertion(terms, qubit_wise=False)
    spreads = sum(np.sqrt(states.variances({w: terms[w] for w in group})) for group in groups)
    return np.square([sum(abs(w) * spreads[n] for n, w in row) for row in shift.weighted_circuits])


def _each_alone(tapes: Sequence[QuantumScript], rows: Sequence[Sequence[tuple]]) -> list[Baseline]:
    """Each row lists the tapes that one derivative sums, by their numbers, with their weights."""
    if not any(rows):
        return [Baseline(0, 0.0, 0.0, 0.0)] * len(rows)
    groupings, states = _groupings(*_terms_of(tapes[0])), _States(tapes)
    tables = {name: np.array(list(map(states.variances, own))) for name, own in groupings.items()}

    def of_one(row: Sequence[tuple]) -> Baseline:
        numbers, weights = [n for n, _ in row], np.array([weight for _, weight in row])
        cells = {name: table[:, numbers] * weights**2 for name, table in tables.items()}
        return Baseline(
            groups=len(cells["equal"]),
            equal=cells["equal"].size * cells["equal"].sum(),
            qubit_wise=np.sqrt(cells["qubit_wise"]).sum() ** 2,
            expert=np.sqrt(cells["expert"]).sum() ** 2,
        )

    return list(map(of_one, rows))


def _in_a_colour(
    tape: QuantumScript, derivative: tuple[int, ...], groups: Sequence[shifts.Group]
) -> np.ndarray:
    """What one shot of each group (a row) at each stop adds to a derivative's variance."""
    shift = shifts.parameter_shift(tape, [derivative])
    states, weights = _States(shift.tapes), np.array(shift.weighted_circuits[0])[:, 1]
    parts = (
        {PauliWord(dict(w)): c for w, (c,) in zip(g.words, g.coefficients, strict=True)}
        for g in groups
    )
    return np.array(list(map(states.variances, parts))) * weights**2


def _as_group(terms: Terms) -> shifts.Group:
    words = tuple(Word(word.items()) for word in terms)
    return shifts.Group(words, np.array([*terms.values()])[:, None])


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


@lru_cache(maxsize=2)
def _groupings(*pairs: tuple[PauliWord, float]) -> dict[str, list[Terms]]:
    terms = dict(pairs)
    words = list(terms)
    partition = shifts.commuting_groups([Word(word.items()) for word in words])
    groupings = {
        "equal": [[words[index] for index in group] for group in partition],
        "qubit_wise": sorted_insertion(terms, qubit_wise=True),
        "expert": sorted_insertion(terms, qubit_wise=False),
    }
    return {k: [{w: terms[w] for w in group} for group in own] for k, own in groupings.items()}


class _States:
    """The state vectors of some circuits, to which sums of words are applied."""

    def __init__(self, tapes: Sequence[QuantumScript]) -> None:
        self._wires = sorted(tapes[0].wires, key=str)
        device = qml.device("lightning.qubit", wires=self._wires)
        states = [tape.copy(measurements=[qml.state()], shots=None) for tape in tapes]
        self._vectors = np.stack(qml.execute(states, device), axis=1)
        self._occupied = np.flatnonzero(self._vectors.any(axis=1))
        self._amplitudes = self._vectors[self._occupied]

    def variances(self, terms: Terms) -> np.ndarray:
        """Of a sum of words, in each state."""
        factors: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(self._occupied), complex))
        for word, size in terms.items():
            x, z = _masks(word, self._wires)
            signs = 1.0 - 2 * (np.bitwise_count(self._occupied & z) & 1)
            factors[x] += size * 1j ** (x & z).bit_count() * signs
        rows = self._occupied[:, None] ^ list(factors)
        entries = np.stack(list(factors.values()), axis=1)
        matrix = scipy.sparse.csc_array(
            (entries.ravel(), rows.ravel(), np.arange(0, rows.size + 1, len(factors))),
            (len(self._vectors), len(rows)),
        )
        matrix.eliminate_zeros()
        images = matrix @ self._amplitudes
        means = _real_products(self._amplitudes, images[self._occupied])
        return np.maximum(_real_products(images, images) - means**2, 0)


def _real_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left.view(float), right.view(float)).reshape(-1, 2).sum(axis=1)
