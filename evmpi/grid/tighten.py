"""Pull in the linear model's limits until the AC power flow keeps the real ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evmpi.grid.replay import AC_TOLERANCE, Replay, replay_online
from evmpi.model.columns import Bools
from evmpi.model.grid import Margins
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule

AIM = 0.3 * AC_TOLERANCE
MOST_ROUNDS = 12
PATIENT_ROUNDS = 4  # after these, a step that still fails has its whole draw cut
CUT = 0.7


class Verdict(NamedTuple):
    scenario: Scenario | None  # with tighter limits, to go on with; None when there is no more to do
    holds: bool
    notes: tuple[str, ...]


def tightened(scenario: Scenario, schedule: Schedule, online: Bools) -> Verdict:
    """Replay a schedule. If the AC flow breaks a limit, move every limit by the linear model's error."""
    assert scenario.grid is not None
    margins, replays = scenario.grid.margins, replay_online(scenario, schedule, online)
    tolerance = AIM if margins.rounds < PATIENT_ROUNDS else AC_TOLERANCE
    broken = [sentence for case in replays for sentence in case.violations(tolerance)]
    if not broken:
        after = f" (rounds of tightening: {margins.rounds})" if margins.rounds else ""
        return Verdict(None, True, (f"the AC power flow keeps the grid's limits{after}",))
    if margins.rounds >= MOST_ROUNDS:
        return Verdict(
            None, False, tuple(f"after {MOST_ROUNDS} rounds of tightening, {text}" for text in broken)
        )
    for case in replays:
        margins = _widened(margins, case)
    grid = replace(scenario.grid, margins=replace(margins, rounds=margins.rounds + 1))
    return Verdict(replace(scenario, grid=grid), False, ())


def _widened(margins: Margins, case: Replay) -> Margins:
    limits, ac_pu = case.limits, case.ac.voltage_pu
    linear_kva, ac_kva = np.abs(case.linear.flow_kva), np.abs(case.ac.flow_kva)
    max_kva = np.fmin(margins.max_kva, limits.max_kva - np.maximum(ac_kva - linear_kva, 0.0))

    # A limit with no room left cannot be moved, and a step with no solution has no error to go by.
    failing = case.diverged
    if margins.rounds >= PATIENT_ROUNDS:
        beyond_pu = np.maximum(limits.min_pu - ac_pu, ac_pu - limits.max_pu)
        failing |= (beyond_pu > AC_TOLERANCE).any(axis=0) | (
            ac_kva > limits.max_kva * (1 + AC_TOLERANCE)
        ).any(axis=0)
    base_kva = np.abs(case.base.flow_kva[0])
    cut_kva = base_kva + CUT * np.maximum(linear_kva[0] - base_kva, 0.0)
    max_kva[0, failing] = np.minimum(max_kva[0], cut_kva)[failing]
    return replace(
        margins,
        low_pu=np.maximum(margins.low_pu, case.error_pu),
        high_pu=np.maximum(margins.high_pu, -case.error_pu),
        max_kva=max_kva,
    )
