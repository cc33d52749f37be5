"""Moving a problem, and an answer to it, on in time."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from evmpi.model.batteries import batteries_of, charge_kwh, gained_kwh
from evmpi.model.columns import NONE, Bools, Floats, Ints, Texts, add_by_row
from evmpi.model.cost import station_profiles
from evmpi.model.errors import InputError
from evmpi.model.result import Result
from evmpi.model.scenario import SECONDS_PER_HOUR, Horizon, Scenario, Sessions, Vehicles
from evmpi.model.schedule import Schedule
from evmpi.model.warm import Guess

INSTANT_S = 1e-6  # step edges this close are the same
_TABLE_OF_PRICE = {
    "feeder": "feeders",
    "feeder_reverse": "feeders",
    "meter": "meters",
    "reserve_group": "reserve_groups",
    "station": "stations",
    "plug": "sessions",
}


def guess_from(previous: Result, scenario: Scenario) -> Guess:
    """An earlier schedule and its prices, moved onto a scenario by id and by time.

    A session that the earlier result did not schedule starts with its need spread evenly over its stay.
    """
    old, sessions = previous.scenario, scenario.sessions
    weights = step_weights(old.horizon, scenario.horizon)
    rows = _rows_in(old.sessions.id, sessions.id)
    known = np.append(previous.online[old.sessions.station], False)[rows]

    stay_s = np.minimum(sessions.departure_s, scenario.horizon.edges_s[-1]) - sessions.arrival_s.clip(0.0)
    even_kw = sessions.need_kwh / sessions.efficiency * SECONDS_PER_HOUR / np.maximum(stay_s, INSTANT_S)
    plugged = _plugged(scenario)
    power_kw = np.minimum(even_kw, sessions.max_kw)[:, None] * plugged
    reserve_kw, recovery_kw = np.zeros((2, *plugged.shape))
    covered = _plugged(old)[rows[known]] @ weights.T
    per_covered = plugged[known] / np.where(covered > 0, covered, np.inf)
    for moved, name in ((power_kw, "power_kw"), (reserve_kw, "reserve_kw"), (recovery_kw, "recovery_kw")):
        moved[known] = getattr(previous.schedule, name)[rows[known]] @ weights.T * per_covered
    schedule = Schedule(
        power_kw=power_kw, reserve_kw=reserve_kw, recovery_kw=recovery_kw, shortfall_kwh=np.zeros(len(rows))
    )
    return Guess(schedule=schedule, prices=_moved_prices(previous, scenario, weights))


def remaining(
    scenario: Scenario,
    schedule: Schedule,
    after_s: float,
    step_s: Floats | None = None,
    *,
    known: Bools | None = None,
) -> Scenario:
    """The problem that is left once `schedule` has been followed for so many seconds.

    Needs fall by the energy delivered, vehicles start from the charge reached, and prior peaks rise to the
    peak so far. The steps are those that are left, unless `step_s` gives others. If these end sooner, a
    stay that crosses their end keeps the share of its need that lies inside; if later, series hold their last
    value. Sessions that are not `known` are left out.
    """
    old = scenario.horizon
    if not 0 <= after_s < old.edges_s[-1]:
        raise InputError(f"{after_s:g} s after the start is outside the horizon")
    if step_s is None:
        step_s = np.diff(old.edges_s[old.edges_s > after_s + INSTANT_S], prepend=after_s)
    horizon = replace(
        old, start=old.start + timedelta(seconds=after_s), step_s=np.asarray(step_s, dtype=float)
    )
    weights = step_weights(old, horizon)
    weights[:, -1] += np.where(horizon.edges_s[1:] + after_s > old.edges_s[-1], 1 - weights.sum(axis=1), 0.0)

    def mean(by_step: Floats) -> Floats:
        return by_step @ weights.T

    def least(by_step: Floats) -> Floats:
        return np.stack([by_step[:, row > 0].min(axis=1) for row in weights], axis=1)

    meters, feeders, groups = scenario.meters, scenario.feeders, scenario.reserve_groups
    expected_kw = station_profiles(scenario, schedule).expected_kw[:, old.edges_s[:-1] < after_s - INSTANT_S]
    peak_kw = add_by_row(expected_kw, scenario.stations.meter, len(meters)).max(axis=1, initial=0.0)
    committed_until_s = old.edges_s[min(scenario.reserve.committed_steps, len(old))] - after_s
    kept = present(scenario, after_s, after_s + horizon.edges_s[-1]) & (True if known is None else known)
    sessions, vehicles = _fleet_left(scenario, schedule, kept, after_s, horizon.edges_s[-1])
    objective = scenario.objective
    return replace(
        scenario,
        horizon=horizon,
        sessions=sessions,
        vehicles=vehicles,
        meters=replace(
            meters,
            energy_price=mean(meters.energy_price),
            prior_peak_kw=np.maximum(meters.prior_peak_kw, peak_kw),
        ),
        feeders=replace(feeders, max_kw=least(feeders.max_kw), min_kw=-least(-feeders.min_kw)),
        reserve_groups=replace(groups, price=mean(groups.price), committed_kw=mean(groups.committed_kw)),
        objective=replace(
            objective,
            base_load_kw=mean(objective.base_load_kw),
            supply_price=mean(objective.supply_price),
            supply_weight=mean(objective.supply_weight),
        ),
        reserve=replace(
            scenario.reserve,
            committed_steps=int((horizon.edges_s[:-1] < committed_until_s - INSTANT_S).sum()),
        ),
        grid=scenario.grid and scenario.grid.over(weights),
        owed_kw=None,
        notes=(),
    )


def present(scenario: Scenario, from_s: float, until_s: float) -> Bools:
    """By session: whether it is plugged in at some time between these two."""
    sessions = scenario.sessions
    return (sessions.departure_s > from_s + INSTANT_S) & (sessions.arrival_s < until_s - INSTANT_S)


def step_weights(old: Horizon, new: Horizon) -> Floats:
    """New steps x old steps: the share of each new step that lies in each old one."""
    edges_s = new.edges_s + (new.start - old.start).total_seconds()
    overlap_s = np.minimum(edges_s[1:, None], old.edges_s[1:]) - np.maximum(
        edges_s[:-1, None], old.edges_s[:-1]
    )
    return np.where(overlap_s > INSTANT_S, overlap_s, 0.0) / new.step_s[:, None]


def _fleet_left(
    scenario: Scenario, schedule: Schedule, kept: Bools, after_s: float, span_s: float
) -> tuple[Sessions, Vehicles]:
    sessions, vehicles, end_s = scenario.sessions, scenario.vehicles, scenario.horizon.edges_s[-1]
    past = replace(
        scenario, sessions=replace(sessions, departure_s=np.minimum(sessions.departure_s, after_s))
    )
    got_kwh = gained_kwh(past, schedule.power_kw)[:, -1] * (sessions.vehicle == NONE)
    from_s, until_s = np.maximum(sessions.arrival_s, after_s), np.minimum(sessions.departure_s, end_s)
    inside = (np.minimum(until_s, after_s + span_s) - from_s) / np.maximum(until_s - from_s, INSTANT_S)
    need_kwh = np.maximum(sessions.need_kwh - got_kwh, 0.0) * inside.clip(0.0, 1.0)

    # A vehicle starts from its latest stay so far, and ends ready for the trip after its last stay inside.
    initial_kwh, final_kwh = np.array(vehicles.initial_kwh), np.array(vehicles.final_kwh)
    has_begun = sessions.arrival_s < after_s - INSTANT_S
    if len(vehicles):
        stays = _last_stays(sessions, has_begun)
        initial_kwh[sessions.vehicle[stays]] = charge_kwh(past, schedule)[stays, -1]
        stays, batteries = _last_stays(sessions, kept), batteries_of(scenario)
        ready_kwh = batteries.floor_kwh[stays] + batteries.onward_kwh[stays]
        final_kwh[sessions.vehicle[stays]] = np.maximum(final_kwh[sessions.vehicle[stays]], ready_kwh)
    left = replace(
        sessions,
        arrival_s=sessions.arrival_s - after_s,
        departure_s=sessions.departure_s - after_s,
        need_kwh=need_kwh,
        room_kwh=np.maximum(sessions.room_kwh - got_kwh, need_kwh),
        trip_kwh=sessions.trip_kwh * ~has_begun,
    )
    return left.take(kept), replace(
        vehicles,
        initial_kwh=initial_kwh.clip(vehicles.min_kwh, vehicles.max_kwh),
        final_kwh=np.minimum(final_kwh, vehicles.max_kwh),
    )


def _last_stays(sessions: Sessions, among: Bools) -> Ints:
    stays = sessions.stays_by_vehicle()
    stays = stays[among[stays]]
    return stays[np.diff(sessions.vehicle[stays], append=NONE) != 0]


def _moved_prices(previous: Result, scenario: Scenario, weights: Floats) -> dict[str, Floats]:
    """A price is per kW over its step, so it scales with the step. Beyond the old horizon it is 0."""
    old, prices = previous.scenario, {}
    scaling = (weights * scenario.horizon.step_hours[:, None] / old.horizon.step_hours).T
    for name, price in previous.prices.items():
        if price.shape[-1] != len(old.horizon):
            continue
        moved = price @ scaling
        if table := _TABLE_OF_PRICE.get(name):
            rows = _rows_in(getattr(old, table).id, getattr(scenario, table).id)
            moved = np.vstack([moved, np.zeros(len(scenario.horizon))])[rows]
        elif name == "load":  # which is never 0: there it is that of the base load alone
            objective, uncovered = scenario.objective, 1 - weights.sum(axis=1)
            per_kwh = objective.supply_price + 2 * objective.load_weight * objective.base_load_kw
            moved += uncovered * scenario.horizon.step_hours * per_kwh
        prices[name] = moved
    return prices


def _plugged(scenario: Scenario) -> Bools:
    sessions, edges_s = scenario.sessions, scenario.horizon.edges_s
    return (sessions.arrival_s[:, None] < edges_s[1:]) & (sessions.departure_s[:, None] > edges_s[:-1])


def _rows_in(old_ids: Texts, ids: Texts) -> Ints:
    row = {name: number for number, name in enumerate(old_ids.tolist())}
    return np.array([row.get(name, NONE) for name in ids.tolist()], dtype=np.int64)
