"""Pauli networks: couplings in which no gate is undone between two terms.

Only the slope at zero strength is used, so the terms may come in any order. We keep a table of all
the words, and apply one two-qubit Clifford gate at a time. Whenever a word has shrunk to one
letter, its wire is rotated and the word is removed. At the end, the Clifford gates are undone.

Qiskit's ``synth_pauli_network_rustiq`` and ``synth_pauli_network_mcts`` do a similar job, but
take neither a chip's connectivity nor a cap on the gates.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx
import numpy as np

from ...chips import Chip
from ...progress import Progress
from ..paulis.words import LETTERS
from .schedules import Schedule, Step, conjugate
from .undoing import cnots, undoing
from .word_costs import COST_CHANGES, WordCosts, pair_gate

# A word's priority is its importance times base**cost, where its cost is the number of two-qubit
# gates that would shrink it to one letter. These bases give the shortest networks on average.
# The length varies by up to a third with the base, and by chance, so a thorough search tries
# several at each of its stages, and goes on from the best. Checked by the benchmark "couplings".
_BASES_FOR_ALL_PAIRS, _BASES_FOR_A_TREE = (0.47, 0.4, 0.55), (0.56, 0.5, 0.64)
_BASE_FOR_A_BLOCK, _STAGES = 0.5, 16
# One gate shrinks many words at once, so the words that a stage leaves count for far less than
# their own costs.
_WEIGHT_OF_WORDS_LEFT = 0.05
_SHRINKS = COST_CHANGES < 0
# The search takes time with the square of the terms and of the wires, so a larger observable is
# coupled in pieces. A wide piece is halved only if that narrows it to this share.
_PIECE_TERMS, _PIECE_WIRES, _WORTH_HALVING = 3000, 32, 0.8
# A search for fewer terms than this ends before a progress bar would appear.
_QUICK_TERMS = 300


@dataclass(frozen=True)
class Network:
    """The gates of a coupling on a chip, and the order in which they apply the terms."""

    order: tuple[int, ...] = field(repr=False)
    """The words that it couples, as rows of the table, in the order in which they act."""
    schedule: Schedule
    """The gates. Their term numbers are positions in ``order``."""
    wires: tuple[Hashable, ...]
    """The table's wires, followed by any that the gates only pass through."""


def network(
    letters: np.ndarray,
    wires: Sequence[Hashable],
    chip: Chip,
    thorough: bool,
    progress: bool = False,
) -> Network:
    """Return a network for a table with a row for each word and a column for each wire."""
    columns: dict[Hashable, int] = {wire: column for column, wire in enumerate(wires)}
    steps: list[Step] = []
    with Progress("Pauli network", "terms", progress and len(letters) > _QUICK_TERMS) as bar:
        bar.start(len(letters))
        for rows in _pieces(letters, np.arange(len(letters))):
            used = np.flatnonzero(letters[rows].any(axis=0)).tolist()
            table, own, costs = _on_the_chip(letters[rows][:, used], [wires[k] for k in used], chip)
            bases = _BASES_FOR_A_TREE if costs.is_tree else _BASES_FOR_ALL_PAIRS
            forward = []
            for step in _in_stages(table, bases if thorough else bases[:1], costs):
                forward.append(step)
                if step.term is not None:
                    bar.advance(1 / len(letters))
            places = [columns.setdefault(wire, len(columns)) for wire in own]
            for gate, on, term, sign in forward + undoing(forward, len(own), costs):
                row = None if term is None else int(rows[term])
                steps.append(Step(gate, tuple(places[k] for k in on), row, sign))
    return _as_network(steps, list(columns))


class _Stage(NamedTuple):
    """Some steps of a network, and the words that they leave, as they leave them."""

    steps: list[Step]
    table: np.ndarray
    signs: np.ndarray
    terms: np.ndarray


def _in_stages(table: np.ndarray, bases: Sequence[float], costs: WordCosts) -> Iterator[Step]:
    """Yield the steps of ``_greedy``, taking the most promising base in each stage."""
    count = table.shape[1]
    per_stage = -(-count // _STAGES) if len(bases) > 1 else count

    def after(last: _Stage, base: float) -> _Stage:
        steps, done = [], []
        for gate, wires, word, sign in _greedy(last.table, np.ones(len(last.terms)), base, costs):
            if word is not None:
                done.append(word)
                steps.append(Step(gate, wires, int(last.terms[word]), sign * int(last.signs[word])))
            elif len(done) < per_stage:
                steps.append(Step(gate, wires))
            else:
                break
        stage = _Stage(steps, *(np.delete(array, done, axis=-1) for array in last[1:]))
        if len(stage.terms):
            conjugate(stage.table, stage.signs, (step for step in steps if step.term is None))
        return stage

    def likely_cnots(stage: _Stage) -> float:
        left = costs.costs(stage.table).sum() if len(stage.terms) else 0
        return cnots(stage.steps) + _WEIGHT_OF_WORDS_LEFT * left

    stage = _Stage([], table, np.ones(count, np.int8), np.arange(count))
    while len(stage.terms):
        stage = min((after(stage, base) for base in bases), key=likely_cnots)
        yield from stage.steps


def _pieces(letters: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Halve the words at these rows, keeping like ones together, until each piece is small."""

    def width(part: np.ndarray) -> int:
        return int(np.count_nonzero(letters[part].any(axis=0)))

    if len(rows) <= _PIECE_TERMS and width(rows) <= _PIECE_WIRES:
        return [rows]
    table = letters[rows]
    halves = np.array_split(rows[np.lexsort([*(table & 1).T[::-1], (table > 0).argmax(axis=1)])], 2)
    # Long words stay wide however they are divided.
    if len(rows) <= _PIECE_TERMS and max(map(width, halves)) > _WORTH_HALVING * width(rows):
        return [rows]
    return [piece for half in halves for piece in _pieces(letters, half)]


def restricted(whole: Network, terms: Sequence[int]) -> Network:
    """Return a network with the same Clifford gates, and the rotations at these places alone."""
    kept = {None, *terms}
    return _as_network([step for step in whole.schedule.steps if step.term in kept], whole.wires)


def heavy_block(
    letters: np.ndarray, weights: np.ndarray, wires: Sequence[Hashable], chip: Chip, cap: int
) -> Network:
    """Return a network of at most ``cap`` CNOTs for a subset of the words, which may be empty.

    It favours words that have large weights and need few gates together.
    """
    table, wires, costs = _on_the_chip(letters, wires, chip)
    steps, spent = [], 0
    # For a count of CNOTs, the number of steps up to the last rotation at that count.
    cutoffs = {0: 0}
    for step in _greedy(table, weights / weights.max(), _BASE_FOR_A_BLOCK, costs):
        steps.append(step)
        spent += step.gate == "CNOT"
        if spent > cap:
            break
        if step.term is not None:
            cutoffs[spent] = len(steps)
    forward_cap = cap
    # Shorten the network until its undoing fits too. Half the cap always does, since the gates can
    # be run in reverse.
    while True:
        spent = max(count for count in cutoffs if count <= forward_cap)
        forward = steps[: cutoffs[spent]]
        back = undoing(forward, len(wires), costs)
        if (excess := spent + cnots(back) - cap) <= 0:
            return _as_network(forward + back, wires)
        forward_cap = max(min(spent - excess, spent - 1), cap // 2)


def _greedy(
    table: np.ndarray, weights: np.ndarray, base: float, costs: WordCosts
) -> Iterator[Step]:
    """Yield a network's Clifford gates and rotations, without the final undoing.

    Among the gates that shrink a word of the highest priority, each step takes the one that raises
    the summed priority of all the words most.
    """
    table, signs, terms = table.copy(), np.ones(table.shape[1], np.int8), np.arange(table.shape[1])
    cost, gains = costs.costs(table), base**COST_CHANGES - 1
    all_pairs, log_weights = np.arange(len(costs.pairs)), np.log(weights) / np.log(base)
    while True:
        if not cost.all():
            for word in np.flatnonzero(cost == 0).tolist():
                wire = int(table[:, word].argmax())
                axis = LETTERS[table[wire, word]]
                yield Step(f"R{axis}", (wire,), int(terms[word]), int(signs[word]))
            unfinished = cost > 0
            table, signs = table[:, unfinished], signs[unfinished]
            terms, cost = terms[unfinished], cost[unfinished]
        if not len(terms):
            return
        exponents = cost + log_weights[terms]
        exponents -= exponents.min()
        top_words = np.flatnonzero(exponents < 1e-9)
        shrinks = _SHRINKS[costs.situations(table[:, top_words], all_pairs)].any(axis=1)
        pairs = np.flatnonzero(shrinks.any(axis=1))
        situations = costs.situations(table, pairs)
        # Summing the priorities by pair and situation gives the scores of all nine gates at once.
        bins = situations + len(gains) * np.arange(len(pairs))[:, None]
        priorities = np.bincount(
            bins.ravel(), np.tile(base**exponents, len(pairs)), len(gains) * len(pairs)
        )
        scores = np.where(shrinks[pairs], priorities.reshape(len(pairs), -1) @ gains, -np.inf)
        best_pair, gate_number = divmod(int(scores.round(9).argmax()), scores.shape[1])
        gate = pair_gate(gate_number, *costs.pairs[pairs[best_pair]].tolist())
        cost = cost + COST_CHANGES[situations[best_pair], gate_number]
        conjugate(table, signs, gate)
        yield from gate


def _on_the_chip(
    letters: np.ndarray, wires: Sequence[Hashable], chip: Chip
) -> tuple[np.ndarray, list[Hashable], WordCosts]:
    """Return the table with a row for each wire, those wires, and the words' costs on the chip.

    A sparse chip is reduced to the spanning tree that keeps the pairs which the words share most.
    """
    if chip.pairs is None:
        return letters.T, list(wires), WordCosts(len(wires), None)
    wires = list(dict.fromkeys([*wires, *chip.joining(wires)]))
    table = np.pad(letters.T, ((0, len(wires) - letters.shape[1]), (0, 0)))
    shared = (table > 0).astype(float) @ (table > 0).T
    column = {wire: place for place, wire in enumerate(wires)}
    graph = nx.empty_graph(len(wires))
    for a, b in chip.on(column).pairs or ():
        graph.add_edge(column[a], column[b], weight=shared[column[a], column[b]])
    return table, wires, WordCosts(len(wires), list(nx.maximum_spanning_tree(graph).edges))


def _as_network(steps: Sequence[Step], wires: Sequence[Hashable]) -> Network:
    """Return the steps as a network, with the terms renumbered in the order in which they act."""
    order = [step.term for step in steps if step.term is not None]
    places = {term: place for place, term in enumerate(order)}
    renumbered = (
        s if s.term is None else Step(s.gate, s.wires, places[s.term], s.sign) for s in steps
    )
    return Network(tuple(order), Schedule(tuple(renumbered)), tuple(wires))
