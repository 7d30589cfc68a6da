"""The estimators. Each is a generator that asks for batches of probes and returns an estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..options import Options
from . import budgets
from .probes import Band, Plan, Readout, usable
from .rules import Rule, band_rule, bounded_rule, exact_rule
from .runs import Run
from .spectrum import spectrum_model
from .without_shots import plan_without_shots

# Up to this ratio of limit to typical spread, covering the whole band costs no more than adapting.
_NARROW_BAND = 1.9
# Calibration leaves room for one pilot only, which cannot tell a jump from the core.
_NARROW_BAND_CALIBRATED = 4.0
# The strength of the one-circuit estimator at one shot, in units of 1 / the typical spread.
_SINGLE_STRENGTH = 1.6
# An evident error of this many times the planned shot noise is reported.
_SUSPECT = 8


def plan(band: Band, shots: int | None, options: Options, readout: Readout) -> Plan:
    """Estimate the slope of Im G at zero, spending at most ``shots``."""
    if shots is None:
        return plan_without_shots(band, options, readout)
    run = Run(band, shots, options.calibrate, readout)
    if needs_pilots(band, shots, options):
        return _piloted(run)
    if options.estimator == "single" or options.coupling != "auto":
        return _single(run, options.coupling)
    if band.lines is not None and band.lines <= run.most_strengths:
        return _fixed(run, exact_rule(band.lines), budgets.MAX_CIRCUITS)
    if options.estimator == "bounded":
        rule = bounded_rule(shots)
        return _fixed(run, rule, 4 * len(rule.weights))
    count = min(run.most_strengths, budgets.main_circuits(shots) + 2 * (shots >= 1000))
    return _fixed(run, band_rule(shots, count), budgets.MAX_CIRCUITS)


def needs_pilots(band: Band, shots: int | None, options: Options) -> bool:
    narrow = _NARROW_BAND_CALIBRATED if options.calibrate else _NARROW_BAND
    return (
        options.estimator == options.coupling == "auto"
        and (shots or 0) >= budgets.MIN_SHOTS_TO_SHARE
        and band.limit > narrow * band.typical
    )


def _fixed(run: Run, rule: Rule, even_circuits: int) -> Plan:
    """Apply a rule known in advance: in ``even_circuits`` circuits, if shots must be even."""
    slots, first_batch = None, None
    if run.readout.beside_pilots:
        rest = (run.budget - 2 * run.pilot_shots) // 3
        slots, first_batch = [run.pilot_shots] * 2 + [rest] * 3, 2
    elif run.readout.even_shots:
        count = min(even_circuits, run.budget)
        slots = [run.budget // count] * count
    if run.calibrate:
        run.queue_visibility(run.budget // 5 if slots is None else slots.pop(0))
    run.queue_rule(rule, slots)
    yield from run.send(first_batch)
    if first_batch:
        yield from run.send()
    return run.estimate(rule, rule.weights)


def _single(run: Run, coupling: float | str) -> Plan:
    """The paper's estimator: Im G(λ) / λ."""
    if coupling == "auto":
        strength = _SINGLE_STRENGTH * (run.budget + 100) ** (-1 / 6) / run.band.typical
    else:
        strength = float(coupling)
    rule = Rule(np.array([strength * run.band.limit]), np.array([1 / (strength * run.band.limit)]))
    estimate = yield from _fixed(run, rule, 3 if run.calibrate else 1)
    # Even the narrowest spectrum that can give this reading bends Im G by its cube over six.
    reading = min(abs(estimate.value * strength), 1)
    return replace(estimate, suspect=reading**3 / 6 > 2 * estimate.standard_error * abs(strength))


def _piloted(run: Run) -> Plan:
    """Two readings of Re G, then the rule that suits the spectrum they point to."""
    # Calibration repeats the main strength, and so must even shots, or its share is too small.
    count = min(budgets.main_circuits(run.budget), 3 - (run.calibrate or run.readout.even_shots))
    model = spectrum_model(run.band.typical / run.band.limit, count)
    if run.calibrate:
        run.queue_visibility(run.pilot_shots)
    for strength in model.pilots[: 2 - run.calibrate]:
        run.queue_real(strength, run.pilot_shots)
    spectrum = model.unseen
    if run.readout.adaptive:
        yield from run.send()
        spectrum = model.infer(run.pilot_readings())

    rule = model.design(spectrum, run.shots_left)
    run.queue_rule(rule, [run.shots_left // 3] * 3 if run.readout.even_shots else None)
    yield from run.send()
    if not run.readout.adaptive:
        spectrum = model.infer(run.pilot_readings())

    readings, shots = run.odd_readings(rule)
    visibility = usable(run.visibility(rule))
    fit = model.refit(spectrum, rule.strengths, readings / visibility, shots * visibility**2)
    estimate = run.estimate(rule, fit.weights, fit.likely_bias)
    # In one batch the strengths were fixed blind, and the readings may force far noisier weights.
    planned = fit.weights if run.readout.adaptive else rule.weights
    expected, noise = (math.sqrt(w**2 @ (1 / shots)) / visibility for w in (planned, fit.weights))
    return replace(estimate, suspect=math.hypot(fit.evident_bias, noise) > _SUSPECT * expected)
