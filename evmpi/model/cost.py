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
    power_kw, reserve_kw, recovery_kw = schedule.power_kw, schedule.reserve_kw, schedule.recovery_kw
    if scenario.owed_kw is not None:
        recovery_kw = recovery_kw + scenario.owed_kw
    share = scenario.plugged_hours() / scenario.horizon.step_hours
    # A vehicle that is there for part of a step cannot be counted on to offset the others.
    whole = share == 1.0

    def by_station(session_kw: Floats) -> Floats:
        return add_by_row(session_kw, scenario.sessions.station, len(scenario.stations))

    activation = scenario.reserve.activation_probability
    return Profiles(
        worst_kw=by_station(np.where(whole, power_kw, np.maximum(power_kw, 0.0)) + recovery_kw),
        expected_kw=by_station(power_kw * share + activation * (recovery_kw - reserve_kw)),
        reserve_kw=by_station(reserve_kw),
        lowest_kw=by_station(np.where(whole, power_kw, np.minimum(power_kw, 0.0)) - reserve_kw),
    )


def total_load_kw(scenario: Scenario, schedule: Schedule, profiles: Profiles) -> Floats:
    """By step: the base load and the fleet's expected draw, less what the grid's generators supply."""
    load_kw = scenario.objective.base_load_kw + profiles.expected_kw.sum(axis=0)
    return load_kw - generation_kw(scenario, schedule).sum(axis=0)


def generation_kw(scenario: Scenario, schedule: Schedule) -> Floats:
    """Generators x steps. A schedule that does not dispatch them leaves them idle."""
    if scenario.grid is None:
        return np.zeros((0, len(scenario.horizon)))
    return scenario.grid.generators.idle_kw if schedule.generation_kw is None else schedule.generation_kw


def bill(scenario: Scenario, schedule: Schedule, profiles: Profiles | None = None) -> Bill:
    """The cost, term by term. `profiles` saves working them out again."""
    profiles = profiles or station_profiles(scenario, schedule)
    stations, meters, groups = scenario.stations, scenario.meters, scenario.reserve_groups
    objective, grid, step_hours = scenario.objective, scenario.grid, scenario.horizon.step_hours
    committed = np.arange(len(step_hours)) < scenario.reserve.committed_steps

    meter_kw = add_by_row(profiles.expected_kw, stations.meter, len(meters))
    held_kw = add_by_row(profiles.reserve_kw, stations.reserve_group, len(groups))
    missed_kw = np.maximum(groups.committed_kw - held_kw, 0.0)
    load_kw = total_load_kw(scenario, schedule, profiles)
    worn = float((scenario.plugged_hours() * schedule.power_kw**2).sum()) if objective.wear_weight else 0.0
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
