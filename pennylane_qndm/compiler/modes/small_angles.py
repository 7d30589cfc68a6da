"""The option ``small_angles``: takes windows, where they are predicted to lower the error."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ...circuits.couplings.counting import ConeCounter
from ...circuits.structure import Derivative
from ...circuits.terms import Terms
from ...circuits.windows import Window, with_copies_at_the_ends
from ...protocols.direct import share_of_generic_noise
from ...protocols.setting import Setting
from ...protocols.window_task import WindowTask
from .offers import Candidate, built, circuits_of, total_error

# Windows are approximate, so they must bring the predicted error below this fraction. With less
# of a margin they sometimes lose, in the benchmark "windows".
_WORTH_A_BIAS = 0.85


def in_windows(
    setting: Setting,
    terms: Terms,
    wanted: Sequence[Derivative],
    mode: Callable[[Setting, Terms, Sequence[Derivative]], Sequence[Candidate]],
) -> list[Candidate]:
    """Return the parts for a gradient with windows, or none if windows do not pay."""
    if not (setting.shots and all(len(derivative) == 1 for derivative in wanted)):
        return []
    circuit, positions = setting.circuit, set(setting.circuit.positions(i for (i,) in wanted))
    windows = [
        window
        for window in setting.windows
        # Its two ends take two sets of circuits, which is all that two slices would.
        if len(own := positions.intersection(window)) > 2 and len(circuit.slicer.slices(own)) > 2
    ]
    if not windows or (task := _task(setting, terms, windows, positions, mode)) is None:
        return []
    exact = mode(setting, terms, task.derivatives)
    error = share_of_generic_noise(setting) * total_error(setting, [task])
    is_noisier = error > _WORTH_A_BIAS * total_error(setting, exact)
    if is_noisier or circuits_of([task]) > circuits_of(exact):
        return []
    served = set(task.derivatives)
    return [task, *mode(setting, terms, [d for d in wanted if d not in served])]


def _task(
    setting: Setting,
    terms: Terms,
    windows: Sequence[Window],
    positions: set[int],
    mode: Callable[[Setting, Terms, Sequence[Derivative]], Sequence[Candidate]],
) -> WindowTask | None:
    """Return the task for the gates at these positions, or None if an end cannot be read."""
    window_of = {p: k for k, window in enumerate(windows) for p in window if p in positions}
    members = tuple(window_of)
    circuit = with_copies_at_the_ends(setting.circuit, tuple(windows), members)
    copies = [(index,) for index in circuit.places if circuit.changed(terms, (index,))]
    if any(circuit.obstacle(copy, terms.wires_of(terms.everything)) for copy in copies):
        return None
    at_an_end = replace(
        setting,
        circuit=circuit,
        cone_gates=ConeCounter(circuit, setting.counter),
        shots=max(setting.nominal_shots // 2, 1),
    )
    derivatives = [(setting.circuit.parameter_at[position],) for position in members]
    tasks = built(mode(at_an_end, terms, copies))
    return WindowTask(setting, derivatives, list(window_of.values()), tasks)
