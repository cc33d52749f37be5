"""The rules that a schedule must keep, each checked on its own and named when it is broken."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from evmpi.model.columns import NONE, Floats, Texts, add_by_row
from evmpi.model.cost import station_profiles
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule

TOLERANCE = 1e-6  # in kW or kWh
CELLS_AT_ONCE = 2**23  # a huge fleet is checked in parts of about this size


class _Breach(NamedTuple):
    rule: str
    excess: float
    cases: int
    sentence: str


def broken_rules(scenario: Scenario, schedule: Schedule) -> Iterator[str]:
    """A sentence for each rule that is broken, on its worst case."""
    by_rule: dict[str, list[_Breach]] = {}
    for breach in chain(_session_rules(scenario, schedule), _limits(scenario, schedule)):
        by_rule.setdefault(breach.rule, []).append(breach)
    for rule, breaches in by_rule.items():
        cases = sum(breach.cases for breach in breaches)
        others = f" (the worst of {cases} cases)" if cases > 1 else ""
        yield f"{rule}: {max(breaches, key=lambda breach: breach.excess).sentence}{others}"


def _part_count(scenario: Scenario) -> int:
    return 1 + len(scenario.sessions) * len(scenario.horizon) // CELLS_AT_ONCE


def _session_rules(scenario: Scenario, schedule: Schedule) -> Iterator[_Breach]:
    sessions, parts = scenario.sessions, _part_count(scenario)
    part_of = np.where(sessions.vehicle == NONE, np.arange(len(sessions)), sessions.vehicle) % parts
    for number in range(parts):
        rows = np.flatnonzero(part_of == number)
        owed_kw = None if scenario.owed_kw is None else scenario.owed_kw[rows]
        part, done = replace(scenario, sessions=sessions.take(rows), owed_kw=owed_kw), schedule.take(rows)
        hours = part.plugged_hours()
        for check in (_plugs, _reserve, _energy):
            yield from check(part, done, hours)


def _worst(rule: str, noun: str, ids: Texts, excess: Floats, what: str) -> Iterator[_Breach]:
    """The largest excess, by row or by row and step, if over the tolerance. `what` has a place for it."""
    if cases := int(np.count_nonzero(~(excess <= TOLERANCE))):
        where = np.unravel_index(np.argmax(excess), excess.shape)
        step = f" in step {where[1]}" if excess.ndim == 2 else ""
        amount = float(excess[where])
        yield _Breach(rule, amount, cases, f'{noun} "{ids[where[0]]}" {what.format(f"{amount:.6g}")}{step}')


def _by_session(scenario: Scenario, rule: str, excess: Floats, what: str) -> Iterator[_Breach]:
    return _worst(rule, "session", scenario.sessions.id, excess, what)


def _plugs(scenario: Scenario, schedule: Schedule, hours: Floats) -> Iterator[_Breach]:
    sessions, power_kw = scenario.sessions, schedule.power_kw
    away_kw = np.abs(power_kw) * (hours == 0)
    yield from _by_session(scenario, "not plugged in", away_kw, "has a power of {} kW outside its stay")
    owed_kw = 0.0 if scenario.owed_kw is None else scenario.owed_kw
    over_kw = power_kw + schedule.recovery_kw + owed_kw - sessions.max_kw[:, None]
    yield from _by_session(scenario, "plug limit", over_kw, "draws {} kW more than its max_kw")
    under_kw = -power_kw - sessions.discharge_kw[:, None]
    yield from _by_session(scenario, "discharge limit", under_kw, "gives back {} kW more than it may")


def _reserve(scenario: Scenario, schedule: Schedule, hours: Floats) -> Iterator[_Breach]:
    sessions, step_hours = scenario.sessions, scenario.horizon.step_hours
    reserve_kw, recovery_kw = schedule.reserve_kw, schedule.recovery_kw
    if not (reserve_kw.any() or recovery_kw.any()):
        return
    grouped = scenario.stations.reserve_group[sessions.station] != NONE
    barred = (hours < step_hours) | ~grouped[:, None]
    for name, values_kw in [("reserve", reserve_kw), ("recovery", recovery_kw)]:
        yield from _by_session(scenario, f"negative {name}", -values_kw, "is {} kW below 0")
        what = "has {} kW without a reserve group or a whole step"
        yield from _by_session(scenario, f"{name} not allowed", values_kw * barred, what)
    beyond_kw = reserve_kw - np.maximum(schedule.power_kw + sessions.discharge_kw[:, None], 0.0)
    yield from _by_session(scenario, "reserve above power", beyond_kw, "offers {} kW that it cannot shed")

    # Reserve can be paired with recovery exactly if, oldest first, none is recovered early or late.
    steps = np.arange(len(step_hours))
    called_kwh = np.cumsum(reserve_kw * step_hours, axis=1)
    recovered_kwh = np.cumsum(recovery_kw * step_hours, axis=1)
    early_kwh = recovered_kwh - (called_kwh - reserve_kw * step_hours)
    late_kwh = called_kwh - recovered_kwh[:, np.minimum(steps + scenario.reserve.recovery_steps, steps[-1])]
    what = "has recovered {} kWh more than it offered before"
    yield from _by_session(scenario, "recovery without reserve", early_kwh, what)
    yield from _by_session(scenario, "reserve not recovered", late_kwh, "is late with {} kWh offered")


def _energy(scenario: Scenario, schedule: Schedule, hours: Floats) -> Iterator[_Breach]:
    sessions, shortfall_kwh = scenario.sessions, schedule.shortfall_kwh
    by_need = sessions.vehicle == NONE
    stored_kwh = sessions.efficiency * (hours * schedule.power_kw).sum(axis=1)
    yield from _by_session(scenario, "negative shortfall", -shortfall_kwh, "is {} kWh below 0")
    lacking_kwh = (sessions.need_kwh - shortfall_kwh - stored_kwh) * by_need
    yield from _by_session(scenario, "need", lacking_kwh, "lacks {} kWh more than its stated shortfall")
    surplus_kwh = (stored_kwh - np.maximum(sessions.room_kwh, sessions.need_kwh)) * by_need
    yield from _by_session(scenario, "room", surplus_kwh, "takes {} kWh more than it has room for")
    if not by_need.all():
        yield from _batteries(scenario, schedule, hours)


def _batteries(scenario: Scenario, schedule: Schedule, hours: Floats) -> Iterator[_Breach]:
    """Replay each vehicle's charge from net power, one stay of every vehicle at a time."""
    sessions, vehicles, step_hours = scenario.sessions, scenario.vehicles, scenario.horizon.step_hours
    above_kwh, below_kwh, unbacked_kwh = np.zeros((3, *hours.shape))
    arrives_low_kwh, needless_kwh, ends_low_kwh = np.zeros((3, len(sessions)))

    ordered = sessions.stays_by_vehicle()
    owner = sessions.vehicle[ordered]
    position = np.flatnonzero(np.diff(owner, prepend=NONE))
    charge_kwh = vehicles.initial_kwh[owner[position]] - sessions.trip_kwh[ordered[position]]
    stranded_kwh = np.maximum(vehicles.min_kwh[owner[position]] - charge_kwh, 0.0)
    charge_kwh += stranded_kwh
    while len(position):
        stays, vehicle = ordered[position], owner[position]
        min_kwh, final_kwh = vehicles.min_kwh[vehicle], vehicles.final_kwh[vehicle]
        arrives_low_kwh[stays] = min_kwh - charge_kwh
        drawn_kwh, plugged = (hours[stays] * schedule.power_kw[stays]), hours[stays] > 0
        taken = 1 / sessions.discharge_efficiency[stays, None]
        gain_kwh = np.where(drawn_kwh > 0, sessions.efficiency[stays, None], taken) * drawn_kwh
        path_kwh = charge_kwh[:, None] + np.cumsum(gain_kwh, axis=1)
        above_kwh[stays] = (path_kwh - vehicles.max_kwh[vehicle, None]) * plugged
        below_kwh[stays] = (min_kwh[:, None] - path_kwh) * plugged
        owed_kwh = np.cumsum((schedule.reserve_kw[stays] - schedule.recovery_kw[stays]) * step_hours, axis=1)
        backing_kwh = np.maximum(path_kwh - min_kwh[:, None], 0.0)
        unbacked_kwh[stays] = (owed_kwh * taken - backing_kwh) * (sessions.discharge_kw[stays, None] > 0)

        following = np.minimum(position + 1, len(ordered) - 1)
        goes_on = (following > position) & (owner[following] == vehicle)
        trip_kwh = sessions.trip_kwh[ordered[following]] * goes_on
        bought_kwh = schedule.shortfall_kwh[stays] - stranded_kwh
        needless_kwh[stays] = bought_kwh - np.where(goes_on, trip_kwh, np.maximum(final_kwh - min_kwh, 0.0))
        arrives_low_kwh[stays] = np.maximum(arrives_low_kwh[stays], -bought_kwh * (stranded_kwh > 0))
        charge_kwh = path_kwh[:, -1] + bought_kwh - trip_kwh
        ends_low_kwh[stays] = (final_kwh - charge_kwh) * ~goes_on
        position, charge_kwh = following[goes_on], charge_kwh[goes_on]
        stranded_kwh = np.zeros(len(position))

    for rule, excess_kwh, what in [
        ("maximum charge", above_kwh, "is {} kWh above its vehicle's max_kwh"),
        ("minimum charge", below_kwh, "is {} kWh below its vehicle's min_kwh"),
        ("charge on arrival", arrives_low_kwh, "starts {} kWh below its vehicle's min_kwh"),
        ("final charge", ends_low_kwh, "leaves its vehicle {} kWh below final_kwh"),
        ("shortfall above trip", needless_kwh, "gets {} kWh more elsewhere than it goes on to use"),
        ("reserve above charge", unbacked_kwh, "would fall {} kWh below min_kwh if called"),
    ]:
        yield from _by_session(scenario, rule, excess_kwh, what)


def _limits(scenario: Scenario, schedule: Schedule) -> Iterator[_Breach]:
    feeders = scenario.feeders
    draws, gives = "can draw {} kW more than its limit", "can give back {} kW more than its limit"
    worst_kw, lowest_kw = np.zeros((2, *feeders.max_kw.shape))
    for rows in np.array_split(np.arange(len(scenario.stations)), _part_count(scenario)):
        part = scenario.part(rows)
        profiles = station_profiles(part, schedule.take(scenario.sessions_at(rows)))
        stations, station_kw = part.stations, part.stations.max_kw[:, None]
        yield from _worst("station limit", "station", stations.id, profiles.worst_kw - station_kw, draws)
        yield from _worst("station export", "station", stations.id, -profiles.lowest_kw - station_kw, gives)
        worst_kw += add_by_row(profiles.worst_kw, stations.feeder, len(feeders))
        lowest_kw += add_by_row(profiles.lowest_kw, stations.feeder, len(feeders))
    yield from _worst("feeder limit", "feeder", feeders.id, worst_kw - feeders.max_kw, draws)
    yield from _worst("reverse flow", "feeder", feeders.id, feeders.min_kw - lowest_kw, gives)
