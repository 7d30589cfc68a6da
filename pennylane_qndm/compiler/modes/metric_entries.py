"""Chooses how the entries of the metric are measured, which is the same in every mode."""

from collections.abc import Iterator, Sequence

from scipy.cluster.hierarchy import DisjointSet

from ...circuits.structure import Derivative
from ...protocols.fubini_study.generator_products import MetricTask
from ...protocols.fubini_study.overlaps import OverlapTask
from ...protocols.setting import Setting
from ...protocols.tasks import Task
from .division import SHOT_ROUNDING, Division, Portions, divided, for_the_least


def metric_tasks(setting: Setting, portions: Portions) -> Division:
    """Return tasks that read generators, and for the entries that those leave, the overlap."""
    circuit, slicer = setting.circuit, setting.circuit.slicer
    entries = [e for e in portions if all(map(slicer.generator, circuit.positions(e)))]
    blocks = list(_blocks(setting, entries))
    in_blocks = {entry for task in blocks for entry in task.derivatives}
    # A block takes one budget in all, as in ``qml.metric_tensor``.
    spent = {**portions, **{e: 1 / len(t.derivatives) for t in blocks for e in t.derivatives}}
    tasks: list[Task] = [*blocks]
    left = [entry for entry in entries if entry not in in_blocks and setting.wires.has_detector]
    for across in _narrow_sets(setting, left):
        positions = {position for entry in across for position in circuit.positions(entry)}
        tasks.append(MetricTask(setting, across, slicer.slices(positions)))
    if setting.shots is not None and setting.wires.has_detector:  # an overlap needs only one shot
        shots = {t: setting.shots * sum(spent[e] for e in t.derivatives) for t in tasks}
        tasks = [task for task in tasks if shots[task] + SHOT_ROUNDING >= task.least_shots]
    served = {entry for task in tasks for entry in task.derivatives}
    spent.update({entry: portions[entry] for entry in portions if entry not in served})
    tasks += (OverlapTask(setting, entry) for entry in portions if entry not in served)
    return divided(for_the_least(setting, spent), tasks, spent)


def _blocks(setting: Setting, entries: Sequence[Derivative]) -> Iterator[MetricTask]:
    """Yield tasks for the blocks of the metric that one circuit can read, without a detector.

    Gates that are linked by wanted entries form a block. Several blocks may share a circuit.
    """
    circuit, slicer = setting.circuit, setting.circuit.slicer
    linked = DisjointSet(circuit.positions(index for entry in entries for index in entry))
    for entry in entries:
        linked.merge(*circuit.positions(entry))
    groups: list[set[int]] = []
    for block in filter(slicer.independent, sorted(linked.subsets(), key=min)):
        group = next((group for group in groups if slicer.independent(group | block)), None)
        if group is None:
            groups.append(group := set())
        group.update(block)
    for group in groups:
        for own in _narrow_sets(setting, [e for e in entries if circuit.positions(e)[0] in group]):
            yield MetricTask(setting, own, [slicer.slice_of(sorted(group))])


def _narrow_sets(setting: Setting, entries: Sequence[Derivative]) -> list[list[Derivative]]:
    circuit = setting.circuit
    return setting.narrow_sets(entries, lambda entry: circuit.needed(0, circuit.positions(entry)))
