"""All that the package knows about a device."""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

from ..chips import ALL_PAIRS, Chip
from ..errors import OptionError
from ..options import Options
from .regions.placement import Placement

# By default IBM's twirling runs a whole number of randomisations, each with at least these shots.
TWIRLED_SHOTS = 64

CLIFFORD_PAIR_GATES = frozenset({"CNOT", "CY", "CZ", "SWAP"})


@dataclass(frozen=True)
class DeviceInfo:
    """A device's capabilities and limits. ``plug_ins.describe`` fills it in."""

    name: str = "the device"
    wires: tuple[Hashable, ...] | None = None
    chip: Chip = ALL_PAIRS
    own_simulator: bool = False
    """Whether it is one of PennyLane's own simulators, which we can copy with more wires."""
    skips_preprocessing: bool = False
    """Whether the gates that it supports can be sent to it as they are."""
    has_kernel: bool = False
    """Whether it applies a coupling undecomposed, and is faster with broadcasting than without."""
    widest_rotation: float = 0
    """The longest Pauli word for which one ``PauliRot`` is faster than its decomposition."""
    adaptive: bool = True
    """Whether a second batch may depend on the first."""
    equal_shots: bool = False
    """Whether only circuits with equal shots can share a call, so that circuits are repeated."""
    repeats_are_free: bool = False
    """Whether it charges for jobs and shots, and not for circuits."""
    groups_terms: bool = True
    """Whether it spends a circuit's shots on each group of terms, without splitting it first."""
    transform_runs: int = 1
    """How many circuits the device's transforms make of each."""
    service_runs: int = 1
    """How often the service runs each circuit, as at several noise factors."""
    uncounted: str = ""
    """A setting under which the service runs a number of circuits that cannot be known."""
    small_piece: int = TWIRLED_SHOTS
    """Circuits are repeated freely only in pieces of at least this many shots."""
    shots_step: int = 1
    """The service rounds a circuit's shots up to a multiple of this."""
    always_samples: bool = False
    """Whether it samples with a default number of shots when a circuit has none."""
    precision: float = sys.float_info.epsilon
    """Its rounding error without shots."""
    noisy: bool = False
    """Whether it is known to add noise, even without shots."""
    noiseless: bool = True
    """Whether it is known to add none. A device may be neither."""
    noise_by_measurement: bool = False
    """Whether the noise that it adds depends on what a circuit measures."""
    native_gates: frozenset[str] | None = CLIFFORD_PAIR_GATES
    """The gates on several wires that it does not build from CNOTs. None stands for all."""
    twirls_gates: bool = False
    """Whether its service draws random variants of each circuit, apart from every other's."""
    extrapolated: bool = False
    """Whether the call runs its circuit at several depths, as zero-noise extrapolation does."""
    shots_range: tuple[int, int] = (1, sys.maxsize)
    """The least and the most shots that one circuit may have."""
    job_for_each_circuit: bool = False
    """Whether each circuit is a job or a billed task, even if several are sent in one call."""
    job_circuits: int = sys.maxsize
    """The most circuits in one job."""
    job_shots: int = sys.maxsize
    """The most shots in one job, over all its circuits."""
    job_gates: int | None = None
    """The most gates in one job, over all its circuits."""
    is_service: bool = False
    """Whether its jobs may be billed, so that a derivative is checked before the forward pass."""
    gate_set: str = ""
    """The name of the gates that it takes, if it has a choice. No program may serve another."""
    is_braket: bool = False
    uses_program_sets: bool = False
    runs_one_by_one: bool = False
    """Whether it is a local simulator that gains nothing from having many circuits at once."""
    only_means: bool = False
    """Whether it can return only expectation values, and no samples."""
    qiskit_qubits: Mapping[Hashable, int] | None = field(default=None, hash=False)
    """On a Qiskit device, each wire's number in a Qiskit circuit."""
    own_qiskit_jobs: bool = False
    """Whether we submit its jobs ourselves, many circuits at a time."""
    placement: Placement | None = None
    """Where on a chip the circuits of a derivative run."""
    keeps_layout: bool = True
    """False if its compiler may put each circuit on other qubits."""
    transpiles: bool = False
    """Whether ``qml.transforms.transpile`` wraps it, which rejects wide gates and observables."""
    tensor_network: bool = False
    refusal: str = ""
    """If not empty, an error message that says why it cannot run our circuits, and what to do."""
    rounds_angles: bool = False
    """Whether its compiler drops rotations by tiny angles."""

    @property
    def states_its_noise(self) -> bool:
        """Whether error bars should count its chip's error rates, whether given or assumed."""
        return not self.noiseless and (self.noisy or bool(self.chip.gate_error))

    def with_mode(self, options: Options) -> Options:
        """Return the options with a mode. Noise would spoil the paper's deep circuits."""
        is_ideal = self.noiseless and not options.gate_error
        default = "standard" if is_ideal and not options.small_angles else "auto"
        return replace(options, mode=options.mode or default)

    def check_countable(self, options: Options) -> None:
        if self.uncounted and (options.budget or options.forward_budget):
            raise OptionError(
                f"With {self.uncounted}, the service runs further circuits whose shots cannot be "
                "known, so no budget or total can be kept. Turn that setting off."
            )

    def with_options(self, options: Options) -> DeviceInfo:
        """Return the description as the user's options amend it."""
        device_min, device_max = self.shots_range
        user_min, user_max = options.shots_range or self.shots_range
        limits = max(device_min, user_min), min(device_max, user_max)
        if limits[0] > limits[1]:
            raise OptionError(
                f"shots_range={options.shots_range} lies outside what {self.name} takes, which is "
                f"{self.shots_range}. Leave the option out."
            )
        chip, noiseless = self.chip, self.noiseless
        if options.connectivity is not None:
            # A placement has already kept the pairs that lie in its region and are not broken.
            if self.placement is None or chip.pairs is None:
                chip = replace(chip, pairs=options.connectivity, routing_known=True)
            chip = chip if self.can_widen else chip.on(self.wires or ())
        elif options.synthesis not in ("auto", "network") and chip.pairs is not None:
            # The device's compiler routes these syntheses better than our own bridging CNOTs would.
            chip = replace(chip, pairs=None, routing_known=False)
        if options.gate_error is not None:
            chip = replace(chip, gate_error=options.gate_error, gate_errors=())
            noiseless = noiseless and not options.gate_error
        if noiseless:
            chip = replace(chip, gate_error=0.0, readout_error=0.0, wire_errors=())
        return replace(self, shots_range=limits, noiseless=noiseless, chip=chip)

    @property
    def runs(self) -> int:
        """How many circuits run, and are paid for, in place of each that a plan asks for."""
        return self.transform_runs * self.service_runs

    @property
    def can_widen(self) -> bool:
        """Whether circuits may use wires that the device does not list."""
        return self.wires is None or (self.own_simulator and not self.transpiles)

    def pieces(self, shots: int) -> list[int]:
        """Split the shots into equal runs that the device allows. A few shots may be left over."""
        least, most = self.shots_range
        count = 1 if shots <= most else min(math.ceil(shots / most), shots // least)
        each = min(shots // count, most)
        return [each - each % self.shots_step or each] * count


NO_DEVICE = DeviceInfo(adaptive=False)
"""For a transform on a tape, which gets one batch and must assume an ideal device."""
