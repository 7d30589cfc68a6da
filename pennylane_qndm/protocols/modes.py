"""The protocol behind each value of the option ``mode``."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from ..circuits.slices import Slice
from ..estimation.bands import Band
from ..estimation.estimators import likely_noise
from ..paulis.observables import Observable, PauliSum
from .direct import DirectTask, direct_noise
from .parts import in_blocks, share_budgets
from .reversed import SliceTask, sliced
from .standard import path_task
from .tasks import Protocol, Setting, Slots, Task

# The numbers of heaviest groups that the hybrid mode tries to measure directly, beside all of them.
_DIRECT_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
# Calibration takes shots and strengths from a rule, which raises its noise by about this factor.
_CALIBRATION_COST = 1.25


def standard(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """The paper's protocol: each derivative has its own path."""
    return _each(setting, partial(_on_the_detector, setting, observable), wanted)


def reversed_mode(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """What no slice can serve goes by the standard mode."""
    slices, others = sliced(setting, observable, wanted)
    tasks = _each(setting, partial(_by_slice, setting, observable), slices)
    return [*tasks, *standard(setting, observable, others)]


def hybrid(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """Heavy groups of terms are measured directly, and the rest by the paper's protocol."""
    return _each(setting, partial(_in_parts, setting, observable), wanted)


def auto(setting: Setting, observable: Observable, wanted: Sequence[Slots]) -> list[Task]:
    """For each slice, the reversed or the hybrid mode: whichever is likely to be less noisy.

    Without shots, noise is no concern, and the fewest circuits are best.
    """
    if setting.calibrates:  # which the reversed mode cannot do
        return hybrid(setting, observable, wanted)
    if setting.shots is None:
        return reversed_mode(setting, observable, wanted)

    def better(one: Slice) -> list[Task]:
        derivatives = [((position, 0),) for position in one.generators]
        by_slice, apart = (
            _by_slice(setting, observable, one),
            hybrid(setting, observable, derivatives),
        )
        pooled = _cost(setting, derivatives, by_slice, _shared_noise(one))
        return by_slice if pooled <= _cost(setting, derivatives, apart) else apart

    slices, others = sliced(setting, observable, wanted)
    return [*_each(setting, better, slices), *hybrid(setting, observable, others)]


PROTOCOLS: dict[str, Protocol] = {
    "standard": standard,
    "reversed": reversed_mode,
    "hybrid": hybrid,
    "auto": auto,
}


def _each(setting: Setting, make: Callable[..., list[Task]], items: Sequence) -> list[Task]:
    tasks = [task for item in items for task in make(item)]
    share_budgets(setting, tasks)
    return tasks


def _cost(
    setting: Setting, derivatives: Sequence[Slots], tasks: Sequence[Task], factor: float = 1
) -> tuple[int, float]:
    """How far the deepest circuit is over ``max_gates``, and then the likely error."""
    cap, shots = setting.options.max_gates, setting.nominal_shots
    excess = 0 if cap is None else max(0, *(task.two_qubit_gates() - cap for task in tasks))
    noises = {task: task.likely_noise(shots) for task in tasks}
    return excess, factor * math.hypot(
        *(sum(noises[t] for t in tasks if d in t.shares) for d in derivatives)
    )


def _shared_noise(one: Slice) -> float:
    """How much more a slice's noise may count in the derivative by an argument.

    Generators that flip the same wires are usually the words of one operator, such as an excitation
    or a constrained mixer, and share its angle. Near a basis state they agree in every shot, so
    their errors add up where those of separate circuits would average out.
    """
    flips = [frozenset(x for x, _ in generator) for generator in one.generators.values()]
    alike = Counter(flips)
    return math.sqrt(sum(alike[flipped] if any(flipped) else 1 for flipped in flips) / len(flips))


def _on_the_detector(
    setting: Setting, observable: Observable, slots: Slots, without: frozenset[int] = frozenset()
) -> list[Task]:
    terms, indices = setting.circuit.changed(observable, slots)
    make = partial(path_task, setting, terms, slots)
    rest = indices - without
    return in_blocks(setting, make, terms, rest, setting.options.max_gates) if rest else []


def _by_slice(setting: Setting, observable: Observable, one: Slice) -> list[Task]:
    terms, own = setting.circuit.changed_by_each(observable, one.generators)
    make = partial(SliceTask, setting, terms, own, one)
    return in_blocks(
        setting, make, terms, frozenset().union(*own.values()), setting.options.max_gates
    )


def _in_parts(setting: Setting, observable: Observable, slots: Slots) -> list[Task]:
    if not isinstance(observable, PauliSum):
        return _on_the_detector(setting, observable, slots)
    terms, indices = setting.circuit.changed(observable, slots)
    weights, shots = (
        [stop.weight for stop in setting.circuit.path(slots).stops()],
        setting.nominal_shots,
    )
    noises = {
        part: direct_noise(terms.sizes[sorted(part)], weights)
        for group in terms.groups
        if (part := group & indices)
    }
    groups = sorted(noises, key=noises.__getitem__, reverse=True)

    shape = terms.shape(indices)

    def noise(count: int) -> float:
        on_detector = 0.0
        if tail := frozenset().union(*groups[count:]):
            band = Band.of(terms.sizes[sorted(tail)], weights, len(set(slots)), shape)
            on_detector = likely_noise(band, shots, setting.options, setting.device)
        on_detector *= _CALIBRATION_COST if setting.calibrates else 1
        # A tie goes to the detector, which takes fewer circuits.
        return (1 + 1e-9) * sum(noises[group] for group in groups[:count]) + on_detector

    # A direct circuit with a handful of shots could not tell its own error.
    affordable = shots // (2 * len(weights) * max(setting.device.shots_range[0], 10))
    counts = [n for n in (*_DIRECT_COUNTS, len(groups)) if n <= min(len(groups), affordable)]
    direct = groups[: min(counts, key=noise)]
    return [
        *(DirectTask(setting, slots, terms.unordered(group)) for group in direct),
        *_on_the_detector(setting, observable, slots, frozenset().union(*direct)),
    ]
