"""Pauli networks: couplings in which no gate is undone between two terms.

Only the slope at zero strength is used, so the terms may come in any order. We keep a table of all
the words, and apply one two-qubit Clifford gate at a time. Whenever a word has shrunk to one
letter, its wire is rotated and the word is struck out. At the end, the Clifford gates are undone.

Qiskit's ``synth_pauli_network_rustiq`` and ``synth_pauli_network_mcts`` do a like job, but know
neither a chip's pairs nor a cap.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from ..chips import Chip
from ..paulis.tables import LETTERS
from .schedules import Schedule, Step, conjugate
from .undoing import cnots, undoing
from .word_costs import COST_CHANGES, WordCosts, pair_gate

# A word is worth its weight times a base to the power of its cost. Which base gives the shortest
# network is largely chance, so a thorough search tries several. The first is the best on average.
_BASES_FOR_ALL_PAIRS = (0.47, 0.4, 0.55)
_BASES_FOR_A_TREE = (0.56, 0.5, 0.53, 0.58, 0.6, 0.62, 0.64, 0.45)
_BASE_FOR_A_BLOCK = 0.5
_SHRINKS = COST_CHANGES < 0


@dataclass(frozen=True)
class Network:
    order: tuple[int, ...] = field(repr=False)
    """The words that it couples, as rows of the table, in the order in which they act."""
    schedule: Schedule
    """Its terms are numbered in that order."""
    wires: tuple[Hashable, ...]
    """Those of the table, and then any that it only passes through."""


def network(letters: np.ndarray, wires: Sequence[Hashable], chip: Chip, thorough: bool) -> Network:
    """For all the words of a table, which has a row for each word and a column for each wire."""
    table, wires, costs = _on_the_chip(letters, wires, chip)
    candidates = []
    bases = _BASES_FOR_A_TREE if costs.is_tree else _BASES_FOR_ALL_PAIRS
    for base in bases if thorough else bases[:1]:
        steps = list(_greedy(table, np.ones(len(letters)), base, costs))
        candidates.append(steps + undoing(steps, len(wires), costs))
    return _finished(min(candidates, key=cnots), wires)


def heavy_block(
    letters: np.ndarray, weights: np.ndarray, wires: Sequence[Hashable], chip: Chip, cap: int
) -> Network:
    """For the words that are heavy and cheap together, within ``cap`` CNOTs. There may be none."""
    table, wires, costs = _on_the_chip(letters, wires, chip)
    steps, spent, ends = [], 0, {0: 0}  # from the CNOTs so far to the steps up to the last rotation
    for step in _greedy(table, weights / weights.max(), _BASE_FOR_A_BLOCK, costs):
        steps.append(step)
        if (spent := spent + (step.gate == "CNOT")) > cap:
            break
        if step.term is not None:
            ends[spent] = len(steps)
    room = cap
    while True:  # half the cap always fits, since the gates can be run back
        spent = max(count for count in ends if count <= room)
        forward = steps[: ends[spent]]
        back = undoing(forward, len(wires), costs)
        if (excess := spent + cnots(back) - cap) <= 0:
            return _finished(forward + back, wires)
        room = max(min(spent - excess, spent - 1), cap // 2)


def _greedy(
    table: np.ndarray, weights: np.ndarray, base: float, costs: WordCosts
) -> Iterator[Step]:
    """Among the gates that shrink the worthiest words, takes the one that adds the most worth."""
    table, signs, terms = table.copy(), np.ones(table.shape[1], np.int8), np.arange(table.shape[1])
    cost, gains = costs.costs(table), base**COST_CHANGES - 1
    all_pairs, log_weights = np.arange(len(costs.pairs)), np.log(weights) / np.log(base)
    while True:
        if not cost.all():
            for word in np.flatnonzero(cost == 0).tolist():
                wire = int(table[:, word].argmax())
                axis = LETTERS[table[wire, word]]
                yield Step(f"R{axis}", (wire,), int(terms[word]), int(signs[word]))
            left = cost > 0
            table, signs, terms, cost = table[:, left], signs[left], terms[left], cost[left]
        if not len(terms):
            return
        exponents = cost + log_weights[terms]
        exponents -= exponents.min()
        worthiest = np.flatnonzero(exponents < 1e-9)
        shrinks = _SHRINKS[costs.situations(table[:, worthiest], all_pairs)].any(axis=1)
        pairs = np.flatnonzero(shrinks.any(axis=1))
        situations = costs.situations(table, pairs)
        # The worth in each situation on each pair gives the scores of all nine gates at once.
        bins = situations + len(gains) * np.arange(len(pairs))[:, None]
        worth = np.bincount(
            bins.ravel(), np.tile(base**exponents, len(pairs)), len(gains) * len(pairs)
        )
        scores = np.where(shrinks[pairs], worth.reshape(len(pairs), -1) @ gains, -np.inf)
        best, number = divmod(int(scores.round(9).argmax()), scores.shape[1])
        gate = pair_gate(number, *costs.pairs[pairs[best]].tolist())
        cost = cost + COST_CHANGES[situations[best], number]
        conjugate(table, signs, gate)
        yield from gate


def _on_the_chip(
    letters: np.ndarray, wires: Sequence[Hashable], chip: Chip
) -> tuple[np.ndarray, list[Hashable], WordCosts]:
    """The table with a row for each wire, on a tree that keeps the pairs which words share most."""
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


def _finished(steps: Sequence[Step], wires: Sequence[Hashable]) -> Network:
    order = [step.term for step in steps if step.term is not None]
    places = {term: place for place, term in enumerate(order)}
    renumbered = (
        s if s.term is None else Step(s.gate, s.wires, places[s.term], s.sign) for s in steps
    )
    return Network(tuple(order), Schedule(tuple(renumbered)), tuple(wires))
