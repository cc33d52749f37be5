"""Checks a result from its arrays alone. It shares no code with the methods that produce one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from evmpi.model.audit_grid import grid_violations
from evmpi.model.audit_rules import TOLERANCE, broken_rules
from evmpi.model.cost import Bill, bill
from evmpi.model.result import Result, Status

# Stated here again, so that a method cannot loosen what `solved` means.
DEFAULT_GAP = 1e-3
MONEY_FLOOR = 1e-6
ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Audit:
    violations: list[str]  # one sentence for each rule that is broken, naming its worst case
    bill: Bill | None  # the cost worked out afresh; None if the arrays are unusable


def audit(result: Result) -> Audit:
    """Check every rule to 1e-6, then the stated cost, the bound and a claim of `solved`."""
    if unusable := list(_unusable_arrays(result)):
        return Audit(violations=unusable, bill=None)
    left, schedule = result.surviving()
    costs = bill(left, schedule)
    violations = [*_dropped_sessions(result), *broken_rules(left, schedule)]
    violations += [*grid_violations(left, schedule), *_false_claims(result, costs)]
    return Audit(violations=violations, bill=costs)


def _unusable_arrays(result: Result) -> Iterator[str]:
    scenario, schedule = result.scenario, result.schedule
    sessions, shape = scenario.sessions, (len(scenario.sessions), len(scenario.horizon))
    if result.online.shape != (len(scenario.stations),):
        yield f"shape: online is {result.online.shape}, but there are {len(scenario.stations)} stations"
    for name, values, wanted in [
        ("power_kw", schedule.power_kw, shape),
        ("reserve_kw", schedule.reserve_kw, shape),
        ("recovery_kw", schedule.recovery_kw, shape),
        ("shortfall_kwh", schedule.shortfall_kwh, shape[:1]),
    ]:
        if values.shape != wanted:
            yield f"shape: {name} is {values.shape}, but the scenario needs {wanted}"
        elif not (finite := np.isfinite(values)).all():
            row = np.argwhere(~finite)[0][0]
            yield f'not a number: {name} of session "{sessions.id[row]}" holds NaN or infinity'
    if scenario.grid and schedule.generation_kw is not None:
        wanted = scenario.grid.generators.idle_kw.shape
        if schedule.generation_kw.shape != wanted:
            yield f"shape: generation_kw is {schedule.generation_kw.shape}, but the scenario needs {wanted}"


def _dropped_sessions(result: Result) -> Iterator[str]:
    stations, sessions = result.scenario.stations, result.scenario.sessions
    rows = np.flatnonzero(~result.online[sessions.station])
    dropped = result.schedule.take(rows)
    for name, values in [
        ("power", dropped.power_kw),
        ("reserve", dropped.reserve_kw),
        ("recovery", dropped.recovery_kw),
    ]:
        if len(active := rows[(np.abs(values) > TOLERANCE).any(axis=1)]):
            session, station = sessions.id[active[0]], stations.id[sessions.station[active[0]]]
            yield f'dropped station: "{station}" is offline, but session "{session}" has {name}'


def _false_claims(result: Result, costs: Bill) -> Iterator[str]:
    cost, bound = costs.total, result.lower_bound
    margin = max(TOLERANCE * abs(cost), MONEY_FLOOR)
    if not abs(result.cost - cost) <= margin:
        yield f"cost: the result states {result.cost:.9g}, but its schedule costs {cost:.9g}"
    if math.isnan(bound):
        yield "lower bound: it is not a number"
    elif bound > cost + margin:
        yield f"lower bound: {bound:.9g} is above the cost of the schedule, {cost:.9g}"
    tolerance = DEFAULT_GAP if result.settings.tolerance is None else result.settings.tolerance
    allowed = max((tolerance + ROUNDING) * abs(cost), MONEY_FLOOR)
    if result.status == Status.SOLVED and not cost - bound <= allowed:
        yield f"status: solved is claimed, but the gap is {cost - bound:.6g} and {allowed:.6g} is allowed"
