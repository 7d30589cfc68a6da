"""The expert who shares circuits between all the gates of a pool, or of a window.

The derivative by a gate at the end of a circuit is the mean of its generator's commutator with the
observable. This expert measures the words of all the commutators together, in fully commuting
groups found by sorted insertion, and divides the shots by the groups' true variances. Gates that
are not at the end are read there all the same, and the bias of that is forgiven.
"""

from collections.abc import Iterator

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.sparse import csr_array

from pennylane_qndm.circuits.gates import generator
from pennylane_qndm.circuits.paulis.observables import pauli_sum
from pennylane_qndm.circuits.paulis.words import anticommuting, letter_table, product_phases


def shared_commutators(tape: QuantumScript) -> tuple[float, np.ndarray]:
    """Return the budget times the summed variance of the derivatives, and their means."""
    wires = range(len(tape.wires))
    flips, signs, coefficients = _commutators(tape)
    state = qml.execute([tape.copy(measurements=[qml.state()])], qml.device("default.qubit", wires))
    support = np.flatnonzero(np.abs(state := state[0]) > 1e-12)
    deviations, total = [], np.zeros(coefficients.shape[1])
    for group in _sorted_insertion(flips, signs, (coefficients**2).sum(axis=1)):
        x, z = flips[group, None], signs[group, None]
        factors = 1j ** np.bitwise_count(x & z) * (-1.0) ** np.bitwise_count(z & support)
        places = np.repeat(np.arange(len(group)), len(support)), (x ^ support).ravel()
        moved = csr_array(((factors * state[support]).ravel(), places), (len(group), len(state)))
        images = coefficients[group].T @ moved
        means = np.real(images @ state.conj())
        deviations.append(np.sqrt(max((abs(images) ** 2).sum() - means @ means, 0)))
        total += means
    return sum(deviations) ** 2 / len(total), total


def _commutators(tape: QuantumScript) -> tuple[np.ndarray, np.ndarray, csr_array]:
    """Return each word's masks of X and of Z, and its coefficient for each trainable gate."""
    wires, terms = range(len(tape.wires)), pauli_sum(tape.observables[0].pauli_rep)
    table, bits = letter_table(terms.words, wires)[0], 1 << np.array(wires)[::-1]
    keys, values, columns = [], [], []
    for column, index in enumerate(tape.trainable_params):
        own = generator(tape.par_info[index]["op"])
        own_table = letter_table(own.words, wires)[0]
        left, right = np.nonzero(anticommuting(table, own_table))
        letters = table[left] ^ own_table[right]
        phases = np.real(2j * 1j ** product_phases(table[left], own_table[right]))
        keys.append(((letters & 1) @ bits << len(wires)) + (letters >> 1) @ bits)
        values.append(phases * np.take(terms.coefficients, left) * np.take(own.coefficients, right))
        columns.append(np.full(len(left), column))
    words, rows = np.unique(np.concatenate(keys), return_inverse=True)
    coefficients = csr_array((np.concatenate(values), (rows, np.concatenate(columns))))
    kept = np.flatnonzero(abs(coefficients).sum(axis=1) > 1e-12)
    return *np.divmod(words[kept], 2 ** len(wires)), coefficients[kept]


def _sorted_insertion(flips: np.ndarray, signs: np.ndarray, weights: np.ndarray) -> Iterator[list]:
    left = np.argsort(-weights, kind="stable")
    while len(left):
        group, fitting = [], left
        while len(fitting):
            group.append(first := fitting[0])
            rest = fitting[1:]
            overlaps = (flips[rest] & signs[first]) ^ (signs[rest] & flips[first])
            fitting = rest[np.bitwise_count(overlaps) % 2 == 0]
        left = left[~np.isin(left, group)]
        yield group
