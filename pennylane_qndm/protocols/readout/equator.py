"""Four bases that read a whole pool of single and double excitations.

Every wire is measured on the equator: those that the gates empty at the azimuth γ + Δ/2, and
those that they fill at γ - Δ/2. Take the parity of a gate's wires. Its part that is odd in Δ,
averaged over γ = 0 and π/2, is a multiple of the gate's generator.
"""

import math
from collections.abc import Hashable, Sequence
from itertools import product

import networkx as nx

from ...circuits.paulis.observables import PauliSum
from ...circuits.paulis.words import Word

# The multiple is sin Δ for a single excitation and sin 2Δ for a double one, and here they agree.
_DELTA = math.pi / 3

Azimuths = dict[Hashable, float]


def on_the_equator(generators: Sequence[PauliSum]) -> list[tuple[Azimuths, list[PauliSum]]] | None:
    """Return each basis's azimuths and each generator's part in it, as a product of X.

    The result is None unless all the gates are excitations between the same two sets of wires.
    """
    sides = [_sides(generator) for generator in generators]
    graph = nx.Graph((a, b) for own in sides for a, b in product(own, own) if own[a] > own[b])
    if not (all(sides) and nx.is_bipartite(graph)):
        return None
    side_of = {wire: 2 * colour - 1 for wire, colour in nx.bipartite.color(graph).items()}
    parities = [
        PauliSum.of({Word((w, "X") for w in own): g.sizes.sum() * own[first] * side_of[first]})
        for g, own in zip(generators, sides, strict=True)
        for first in g.wires[:1]
    ]
    return [
        (
            {wire: gamma + side * delta / 2 for wire, side in side_of.items()},
            [parity.scaled(1 / (4 * math.sin(delta))) for parity in parities],
        )
        for gamma, delta in product((0, math.pi / 2), (_DELTA, -_DELTA))
    ]


def _sides(generator: PauliSum) -> dict[Hashable, int]:
    """Return ±1 for the wires on the two sides of an excitation, or nothing for any other gate.

    An excitation has every word of X and an odd number of Y, all of one size. A word with a single
    Y has the sign of that wire's side, and a word with a single X in a double one the opposite.
    """
    wires, terms, size = generator.wires, dict(generator.items()), generator.sizes[0]
    if len(wires) not in (2, 4) or len(terms) != 2 ** (len(wires) - 1):
        return {}

    def signed(wire: Hashable, letter: str, others: str) -> float:
        word = Word((w, letter if w == wire else others) for w in wires)
        return round(terms.get(word, 0) / size, 9)

    sides = {wire: signed(wire, "Y", "X") for wire in wires}
    is_excitation = set(sides.values()) == {1, -1} and not sum(sides.values())
    if not is_excitation or any(signed(wire, "X", "Y") != -sides[wire] for wire in wires):
        return {}
    return {wire: int(side) for wire, side in sides.items()}
