"""What a schedule draws and what it costs, from its arrays alone."""

from dataclasses import astuple, dataclass

import numpy as np

from evmpi.model.columns import Floats, add_by_row
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule


@dataclass(frozen=True, eq=False, kw_only=True)
class Profiles:
    """Each is stations x steps."""

    worst_kw: Floats  # the most at any instant, whichever reserve was called
    expected_kw: Floats  # the mean over the step and over calls
    reserve_kw: Floats
    lowest_kw: Floats  # the least at any instant; below 0 where power flows back


@dataclass(frozen=True, kw_only=True)
class Bill:
    """The terms of the cost. Income is negative."""

    energy: float
    peak: float
    reserve_sold: float
    reserve_missed: float
    shortfall: float
    flattening: float
    supply: float
    wear: float
    generation: float

    @property
    def total(self) -> float:
        return float(sum(astuple(self)))


def station_profiles(scenario: Scenario, schedule: Schedule) -> Profiles:
    power_kw, reserve_kw, hours = schedule.power_kw, schedule.reserve_kw, scenario.plugged_hours()
    # A vehicle that is there for part of a step cannot be counted on to offset the others.
    whole = hours == scenario.horizon.step_hours

    def by_station(session_kw: Floats) -> Floats:
        return add_by_row(session_kw, scenario.sessions.station, len(scenario.stations))

    recovery_kw = _recovery_kw(scenario, schedule, slice(None))
    return Profiles(
        worst_kw=by_station(np.where(whole, power_kw, np.maximum(power_kw, 0.0)) + recovery_kw),
        expected_kw=by_station(_expected_kw(scenario, schedule, slice(None), hours)),
        reserve_kw=by_station(reserve_kw),
        lowest_kw=by_station(np.where(whole, power_kw, np.minimum(power_kw, 0.0)) - reserve_kw),
    )


def _recovery_kw(scenario: Scenario, schedule: Schedule, rows: slice) -> Floats:
    recovery_kw = schedule.recovery_kw[rows]
    return recovery_kw if scenario.owed_kw is None else recovery_kw + scenario.owed_kw[rows]


def _expected_kw(scenario: Scenario, schedule: Schedule, rows: slice, hours: Floats) -> Floats:
    shifted_kw = _recovery_kw(scenario, schedule, rows) - schedule.reserve_kw[rows]
    share = hours / scenario.horizon.step_hours
    return schedule.power_kw[rows] * share + scenario.reserve.activation_probability * shifted_kw


def total_load_kw(scenario: Scenario, schedule: Schedule, profiles: Profiles) -> Floats:
    """By step: the base load and the fleet's expected draw, less what the grid's generators supply."""
    load_kw = scenario.objective.base_load_kw + profiles.expected_kw.sum(axis=0)
    return load_kw - generation_kw(scenario, schedule).sum(axis=0)


def generation_kw(scenario: Scenario, schedule: Schedule) -> Floats:
    """Generators x steps. A schedule that does not dispatch them leaves them idle."""
    if scenario.grid is None:
        return np.zeros((0, len(scenario.horizon)))
    return scenario.grid.generators.idle_kw if schedule.generation_kw is None else schedule.generation_kw


def bill(scenario: Scenario, schedule: Schedule) -> Bill:
    """The cost, term by term."""
    stations, meters, groups = scenario.stations, scenario.meters, scenario.reserve_groups
    objective, grid, step_hours = scenario.objective, scenario.grid, scenario.horizon.step_hours
    committed = np.arange(len(step_hours)) < scenario.reserve.committed_steps

    meter_kw, held_kw = np.zeros(meters.energy_price.shape), np.zeros(groups.price.shape)
    load_kw, worn = objective.base_load_kw - generation_kw(scenario, schedule).sum(axis=0), 0.0
    for rows in scenario.session_runs():
        hours, station = scenario.plugged_hours(rows), scenario.sessions.station[rows]
        power_kw, expected_kw = schedule.power_kw[rows], _expected_kw(scenario, schedule, rows, hours)
        meter_kw += add_by_row(expected_kw, stations.meter[station], len(meters))
        held_kw += add_by_row(schedule.reserve_kw[rows], stations.reserve_group[station], len(groups))
        load_kw += expected_kw.sum(axis=0)
        worn += float(np.vdot(hours * power_kw, power_kw))
    missed_kw = np.maximum(groups.committed_kw - held_kw, 0.0)
    return Bill(
        energy=float((meters.energy_price * step_hours * meter_kw).sum()),
        peak=float(meters.peak_price @ np.maximum(meters.prior_peak_kw, meter_kw.max(axis=1))),
        reserve_sold=0.0 - float((groups.price * step_hours * held_kw)[:, ~committed].sum()),
        reserve_missed=float((groups.penalty[:, None] * step_hours * missed_kw)[:, committed].sum()),
        shortfall=float(objective.shortfall_price * schedule.shortfall_kwh.sum()),
        flattening=float(objective.flatten_weight * step_hours @ load_kw**2),
        supply=float(step_hours @ ((objective.supply_price + objective.supply_weight * load_kw) * load_kw)),
        wear=objective.wear_weight * worn,
        generation=grid.generators.cost(generation_kw(scenario, schedule), step_hours) if grid else 0.0,
    )
