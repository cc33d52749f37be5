"""Charging as soon as possible: what a fleet does when nobody schedules it."""

import numpy as np

from evmpi.model.batteries import batteries_of, least_shortfall
from evmpi.model.columns import NONE, Floats, Ints
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule


def charge_on_arrival(scenario: Scenario) -> Schedule:
    """First come, first served."""
    return charge_by_priority(scenario, np.argsort(scenario.sessions.arrival_s, kind="stable"))


def charge_by_priority(scenario: Scenario, order: Ints) -> Schedule:
    """In each step, sessions in this order take all they can within station and feeder limits.

    A session stops at its need, and a vehicle at what its later trips and its final charge take. Nobody holds
    reserve or discharges, and a grid's limits are not looked at.
    """
    sessions, stations = scenario.sessions, scenario.stations
    batteries = batteries_of(scenario)
    hours, power_kw = (np.zeros((len(sessions), len(scenario.horizon)), order="F") for _ in range(2))
    for rows in scenario.session_runs():
        hours[rows] = scenario.plugged_hours(rows)
    ahead_kwh = batteries.onward_kwh.copy()
    for stays in reversed(batteries.waves[1:]):
        ahead_kwh[batteries.previous[stays]] += ahead_kwh[stays]
    target_kwh = np.minimum(batteries.floor_kwh + ahead_kwh, batteries.ceiling_kwh)
    charge_kwh, has_arrived = batteries.start_kwh.copy(), batteries.previous == NONE

    for t in range(hours.shape[1]):
        present = order[hours[order, t] > 0]
        for stays in batteries.waves[1:]:
            stays = stays[(hours[stays, t] > 0) & ~has_arrived[stays]]
            before = batteries.previous[stays]
            left_kwh = charge_kwh[before] - batteries.onward_kwh[before]
            charge_kwh[stays], has_arrived[stays] = np.maximum(left_kwh, batteries.floor_kwh[stays]), True
            # A stay that ended in this same step draws no more, or the charge just handed on would be stale.
            target_kwh[before] = charge_kwh[before]
        gain_per_kw = sessions.efficiency[present] * hours[present, t]
        lacking_kwh = np.maximum(target_kwh[present] - charge_kwh[present], 0.0)
        wanted_kw = np.minimum(sessions.max_kw[present], lacking_kwh / gain_per_kw)
        station = sessions.station[present]
        wanted_kw = _in_turn(wanted_kw, station, stations.max_kw)
        power_kw[present, t] = _in_turn(wanted_kw, stations.feeder[station], scenario.feeders.max_kw[:, t])
        charge_kwh[present] += gain_per_kw * power_kw[present, t]
    del hours
    power_kw = np.ascontiguousarray(power_kw)
    return Schedule.of_power(power_kw, least_shortfall(scenario, power_kw))


def _in_turn(wanted_kw: Floats, group: Ints, limit_kw: Floats) -> Floats:
    """Each takes what it wants of what those before it have left of their group's limit."""
    if not np.isfinite(limit_kw).any():
        return wanted_kw
    by_group = np.argsort(group, kind="stable")
    group, sorted_kw = group[by_group], wanted_kw[by_group]
    before_kw = np.cumsum(sorted_kw) - sorted_kw
    before_kw -= before_kw[np.searchsorted(group, group)]
    taken_kw = np.empty_like(wanted_kw)
    taken_kw[by_group] = np.clip(np.append(limit_kw, np.inf)[group] - before_kw, 0.0, sorted_kw)
    return taken_kw
