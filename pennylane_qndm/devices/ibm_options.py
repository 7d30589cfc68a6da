"""What the options of IBM's Sampler and Estimator mean for the shots that are billed."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from .description import TWIRLED_SHOTS

IBM_JOB_SHOTS = 10_000_000
# By default, zero-noise extrapolation runs each circuit at this many noise factors.
_NOISE_FACTORS = 3


def options_facts(given: Mapping[str, Any], backend: Any) -> dict[str, Any]:
    """Return fields of a ``DeviceInfo``, for a device that passes these options on.

    The Estimator calibrates its readout only on a real back end, which chooses the shots for that.
    """
    from qiskit_ibm_runtime import IBMBackend
    from qiskit_ibm_runtime.options import EstimatorOptions, SamplerOptions

    # The plug-in passes all its options to the Sampler too, which fails on the Estimator's.
    try:
        (options := SamplerOptions()).update(**given)
    except (ValueError, TypeError, AttributeError):
        (options := EstimatorOptions()).update(**given)
    only_means, stated = isinstance(options, EstimatorOptions), _without_unset(asdict(options))
    level = stated.get("resilience_level", int(only_means))
    resilience = stated.get("resilience", {})
    zne = resilience.get("zne", {}) if resilience.get("zne_mitigation", level == 2) else None
    uncounted = ""
    if resilience.get("pec_mitigation"):
        uncounted = "pec_mitigation"
    elif zne and zne.get("amplifier") == "pea" and resilience.get("layer_noise_model") is None:
        uncounted = "amplifier='pea' and no layer_noise_model"
    twirling = stated["twirling"]
    twirls_gates = bool(uncounted) or twirling.get("enable_gates", level == 2)
    calibrates = resilience.get("measure_mitigation", level > 0)
    twirls = twirls_gates or twirling.get("enable_measure", calibrates or level > 0)
    if isinstance(backend, IBMBackend) and calibrates and not uncounted:
        uncounted = "measure_mitigation, which is on unless resilience_level=0"
    return {
        "only_means": only_means,
        "twirls_gates": twirls_gates,
        "service_runs": 1 if zne is None else len(zne.get("noise_factors", ())) or _NOISE_FACTORS,
        "uncounted": uncounted,
        **(_twirled_shots(twirling) if twirls else {"shots_range": (1, IBM_JOB_SHOTS)}),
    }


def _twirled_shots(twirling: Mapping[str, Any]) -> dict[str, Any]:
    """Return the shots that IBM runs as they are. It rounds others up.

    Given both numbers, newer releases run their product, whatever shots a circuit has.
    """
    given = map(twirling.get, ("shots_per_randomization", "num_randomizations"))
    factors = [number for number in given if isinstance(number, int)]  # the others are "auto"
    step = math.prod(factors) if factors else TWIRLED_SHOTS
    return {"shots_step": step, "shots_range": (step, step if len(factors) == 2 else IBM_JOB_SHOTS)}


def _without_unset(options: Mapping[str, Any]) -> dict[str, Any]:
    from qiskit_ibm_runtime.options.utils import Unset

    stated = {name: value for name, value in options.items() if value is not Unset}
    return {name: _without_unset(x) if isinstance(x, dict) else x for name, x in stated.items()}
