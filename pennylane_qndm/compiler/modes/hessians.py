"""Divides the entries of a Hessian into rows, each of which is read as a gradient."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...protocols.rows import RowTask
from ...protocols.setting import Setting
from ...protocols.standard import stops_of
from ...protocols.tasks import Task
from .offers import Candidate, built
from .slicing import sliced


def in_rows(
    setting: Setting,
    terms: Terms,
    entries: Sequence[Derivative],
    for_a_gradient: Callable[[Setting, Terms, Sequence[Derivative]], Sequence[Candidate]],
) -> tuple[list[Task], list[Derivative]]:
    """Return the rows' tasks, and the entries that they leave because neither gate has a slice."""
    circuit = setting.circuit
    parameters = [(index,) for index in sorted({index for entry in entries for index in entry})]
    slices = sliced(setting, terms, parameters)[0]
    slice_of = {circuit.parameter_at[p]: k for k, s in enumerate(slices) for p in s.generators}
    columns: dict[int, list[Derivative]] = defaultdict(list)
    rows_of = {}
    for entry in entries:
        # The later gate changes fewer terms, so it makes the less noisy row. Two gates of one slice
        # each make a row, so that every row reads that whole slice.
        earliest = min((slice_of[index] for index in entry if index in slice_of), default=-1)
        rows_of[entry] = {
            pair for pair in (entry, entry[::-1]) if slice_of.get(pair[1]) == earliest
        }
        for row, column in rows_of[entry]:
            columns[row].append((column,))
    gradients: dict[Hashable, list[Task]] = {}
    tasks: list[Task] = []
    for row, wanted in sorted(columns.items()):
        stops = stops_of(circuit, (row,))
        # Rows whose gates change the same terms have the same gradient, and differ in their stops.
        key = circuit.changed(terms, (row,)), len(stops), *sorted(wanted)
        if key not in gradients:
            shots = setting.shots and max(setting.shots // (2 * len(stops)), 1)
            at_a_stop = replace(setting, circuit=circuit.in_row(row), shots=shots)
            gradients[key] = built(for_a_gradient(at_a_stop, terms, sorted(wanted)))
        for task in gradients[key]:
            served = (tuple(sorted((row, column))) for (column,) in task.derivatives)
            tasks.append(RowTask(task, row, [1 / len(rows_of[entry]) for entry in served]))
    return tasks, [entry for entry in entries if not rows_of[entry]]
