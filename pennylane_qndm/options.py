"""The options that every entry point shares."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

import networkx as nx

from .chips import Pairs
from .errors import OptionError

ModeName = Literal["standard", "reversed", "hybrid", "auto"]
MODES = get_args(ModeName)
MODES_WITH_SLICES = ("reversed", "auto")
ESTIMATORS = ("auto", "single", "bounded")
SYNTHESES = ("auto", "compact", "rotations", "ancilla", "network")
FALLBACKS = ("parameter-shift", None)

# Names that people bring from PennyLane or from the paper.
_MEANT = {"shots": "budget", "strength": "coupling", "lambda": "coupling", "lam": "coupling"}

# Stop weights grow as 1/sin s, and rounding errors with them.
MIN_SIN_SHIFT = 1e-3


class QNDMOptions(TypedDict, total=False):
    """The keywords that every entry point accepts, for editors and type checkers.

    The manual's page "Options and functions" describes each.

    Example:
        >>> options: QNDMOptions = {"mode": "auto", "budget": 1000}
        >>> device = qndm_device(qml.device("default.qubit", wires=2), **options)
    """

    mode: ModeName | None
    budget: int | None
    forward_budget: int | None
    small_angles: bool
    max_gates: int | None
    connectivity: Iterable[Sequence[Hashable]] | nx.Graph | None
    gate_error: float | None
    shots_range: tuple[int, int | None] | None
    calibrate: bool | Literal["auto"]
    estimator: Literal["auto", "single", "bounded"]
    coupling: float | Literal["auto"]
    shift: float
    synthesis: Literal["auto", "compact", "rotations", "ancilla", "network"]
    aux_wire: Hashable | None
    argnum: int | Sequence[int] | None
    fallback: Literal["parameter-shift"] | None
    progress: bool
    journal: str | os.PathLike[str] | None
    broadcast: bool


@dataclass(frozen=True)
class Options:
    """The options after validation, with their defaults filled in."""

    mode: str | None = None
    """None leaves the choice to the device: see ``DeviceInfo.with_mode``."""
    budget: int | None = None
    coupling: float | str = "auto"
    shift: float = math.pi / 2
    aux_wire: Hashable | None = None
    argnum: tuple[int, ...] | None = None
    estimator: str = "auto"
    synthesis: str = "auto"
    calibrate: bool | str = "auto"
    max_gates: int | None = None
    shots_range: tuple[int, int] | None = None
    fallback: str | None = "parameter-shift"
    broadcast: bool = False
    """Parameter shift's option, which changes how its circuits are packed. It has no effect."""
    connectivity: Pairs | None = None
    gate_error: float | None = None
    forward_budget: int | None = None
    progress: bool = True
    small_angles: bool = False
    journal: str | None = None

    @property
    def rewrites_gates(self) -> bool:
        """Whether idle gates and proven zeros are left out, and gates such as ``Rot`` split."""
        return self.mode != "standard"

    @classmethod
    def parse(cls, given: Mapping[str, Any], complete: bool = True) -> Options:
        """Check the keywords that a user wrote, and bring them to one form.

        They are not ``complete`` if a QNode or a device may add others.
        """
        known = [field.name for field in fields(cls)]
        for name in (name for name in given if name not in known):
            close = [_MEANT[name]] if name in _MEANT else get_close_matches(name, known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise OptionError(f"Unknown option {name!r}.{hint} The options are {known}.")
        # None is the default of some options, and a value that the others have to check.
        stated = {k: x for k, x in given.items() if not (x is None and getattr(cls, k) is None)}
        options = cls(**{name: _PARSERS[name](name, _plain(x)) for name, x in stated.items()})
        if options.estimator == "bounded" and options.coupling != "auto":
            raise OptionError(
                "estimator='bounded' chooses its own strengths. Remove the option coupling, or "
                "use estimator='single'."
            )
        if complete and options.small_angles and options.mode not in (None, *MODES_WITH_SLICES):
            raise OptionError(
                f"small_angles=True needs a mode that reads slices, and mode={options.mode!r} "
                "does not. Leave the mode out."
            )
        return options


def parse_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return the one of ``choices`` that equals ``value``."""
    if not isinstance(value, Hashable) or value not in choices:
        raise OptionError(f"{name} must be one of {list(choices)}, not {value!r}.")
    return choices[choices.index(value)]


def parse_indices(name: str, value: Any) -> tuple[int, ...]:
    """Read one non-negative integer, or a sequence of them."""
    value = _plain(value)
    items = tuple(map(_whole, value if isinstance(value, Iterable) else (value,)))
    if not all(isinstance(i, Integral) and not isinstance(i, bool) and int(i) >= 0 for i in items):
        raise OptionError(
            f"{name} must be a non-negative integer or a list of them, not {value!r}."
        )
    return tuple(int(i) for i in items)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _whole(value: Any) -> Any:
    """The integer for a float such as 1e4, or 0.6 / 0.005, which misses 120 by a rounding error."""
    value = _plain(value)
    is_whole = _is_finite_real(value) and math.isclose(value, round(value), rel_tol=1e-12)
    return round(value) if is_whole else value


def _is_finite_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def parse_count(name: str, value: Any, least: int) -> int:
    value = _whole(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def _shots_range(name: str, value: Any) -> tuple[int, int]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise OptionError(f"{name} must be a pair (least, most), not {value!r}.")
    least = parse_count("The start of shots_range", value[0], 1)
    most = sys.maxsize if value[1] in (None, math.inf) else value[1]
    return least, parse_count("The end of shots_range", most, least)


def _coupling(name: str, value: Any) -> float | str:
    if value == "auto":
        return "auto"
    if not _is_finite_real(value) or value == 0:
        raise OptionError(f"{name} must be 'auto' or a finite, non-zero number, not {value!r}.")
    return float(value)


def _gate_error(name: str, value: Any) -> float:
    if not _is_finite_real(value) or not 0 <= value < 0.5:
        raise OptionError(
            f"{name} must be the chance of an error in a two-qubit gate, from 0 to below 0.5, "
            f"not {value!r}. For 0.3% write 0.003."
        )
    return float(value)


def _shift(name: str, value: Any) -> float:
    if not _is_finite_real(value) or abs(math.sin(value)) < MIN_SIN_SHIFT:
        raise OptionError(
            f"{name} must be a number with |sin(shift)| ≥ {MIN_SIN_SHIFT}, not {value!r}: the "
            "derivative is divided by it. The default, π/2, is the least noisy."
        )
    return float(value)


def _wire(name: str, value: Any) -> Hashable | None:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, Hashable):
        raise OptionError(f"{name} must be one wire label, not {value!r}.")
    return value


def _journal(name: str, value: Any) -> str:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(path, str) or not path or "\0" in path:
        raise OptionError(f"{name} must be the path of a file, such as 'run.db', not {value!r}.")
    return os.path.abspath(os.path.expanduser(path))


def _connectivity(name: str, value: Any) -> Pairs:
    is_graph = isinstance(value, nx.Graph)
    listed = list(value.edges()) if is_graph else value
    # An iterator would be used up by the first step of a training run.
    is_list = isinstance(listed, Iterable) and not isinstance(listed, Iterator | Mapping | str)
    pairs = [_plain(pair) for pair in listed] if is_list else []
    for pair in pairs or [value]:
        is_pair = isinstance(pair, tuple | list | set | frozenset) and len(pair) == 2
        if not (
            is_pair and all(isinstance(w, Hashable) for w in pair) and len({*pair} - {None}) == 2
        ):
            raise OptionError(
                f"{name} must be a NetworkX graph with edges, or a list of pairs of different "
                f"wires such as [(0, 1), (1, 2)], but it holds {pair!r}."
            )
    graph = nx.Graph([tuple(pair) for pair in pairs])
    graph.add_nodes_from(value if is_graph else ())
    if not nx.is_connected(graph):
        parts = [sorted(part, key=str) for part in nx.connected_components(graph)]
        raise OptionError(f"{name} falls into the parts {parts}. Add pairs that join them.")
    return tuple(graph.edges)


_flag = partial(parse_choice, choices=(False, True))
_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("budget", "forward_budget"), partial(parse_count, least=1)),
    **dict.fromkeys(("progress", "small_angles", "broadcast"), _flag),
    "mode": partial(parse_choice, choices=MODES),
    "estimator": partial(parse_choice, choices=ESTIMATORS),
    "synthesis": partial(parse_choice, choices=SYNTHESES),
    "fallback": partial(parse_choice, choices=FALLBACKS),
    "calibrate": partial(parse_choice, choices=("auto", False, True)),
    "max_gates": partial(parse_count, least=0),
    "argnum": parse_indices,
    "coupling": _coupling,
    "shift": _shift,
    "aux_wire": _wire,
    "shots_range": _shots_range,
    "connectivity": _connectivity,
    "gate_error": _gate_error,
    "journal": _journal,
}
