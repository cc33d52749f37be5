"""How energy carries from one stay of a vehicle to the next.

A session without a vehicle is the simplest battery: it starts empty, holds its room and leaves with its need.
"""

from dataclasses import dataclass

import numpy as np

from evmpi.model.columns import NONE, Floats, Ints
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule


@dataclass(frozen=True, eq=False, kw_only=True)
class Batteries:
    """By session. A stay ends with charge + bought - onward >= floor, and the next starts from that.

    `bought` is the energy got elsewhere after leaving, between 0 and `onward_kwh`. A stay's shortfall is
    that plus its `stranded_kwh`.
    """

    previous: Ints  # the same vehicle's stay before this one, or NONE
    start_kwh: Floats  # the charge on arrival at a first stay; 0 at later ones
    stranded_kwh: Floats  # what the trip to a first stay takes beyond the floor
    floor_kwh: Floats
    ceiling_kwh: Floats
    onward_kwh: Floats  # the next trip; after the last stay, what the final charge has above the floor
    waves: list[Ints]  # all first stays, all second stays, and so on

    def arrival_kwh(self, gain_kwh: Floats, bought_kwh: Floats) -> Floats:
        """The charge on arrival, if each stay gains this much while plugged in."""
        arrival_kwh = self.start_kwh.copy()
        for stays in self.waves[1:]:
            before = self.previous[stays]
            change_kwh = gain_kwh[before] + bought_kwh[before] - self.onward_kwh[before]
            arrival_kwh[stays] = arrival_kwh[before] + change_kwh
        return arrival_kwh

    def least_bought_kwh(self, gain_kwh: Floats, dip_kwh: Floats) -> Floats:
        """The least energy from elsewhere, got as late as possible, that keeps every charge above its floor.

        `dip_kwh` is how far each stay goes below its charge on arrival.
        """
        next_arrival_kwh = self.floor_kwh.copy()
        for stays in reversed(self.waves[1:]):
            next_arrival_kwh[self.previous[stays]] = np.maximum(
                self.floor_kwh[stays] + dip_kwh[stays], next_arrival_kwh[stays] - gain_kwh[stays]
            )
        bought_kwh, left_kwh = np.zeros((2, len(gain_kwh)))
        for wave, stays in enumerate(self.waves):
            arrival_kwh = left_kwh[self.previous[stays]] if wave else self.start_kwh[stays]
            unaided_kwh = arrival_kwh + gain_kwh[stays] - self.onward_kwh[stays]
            bought_kwh[stays] = np.clip(next_arrival_kwh[stays] - unaided_kwh, 0.0, self.onward_kwh[stays])
            left_kwh[stays] = unaided_kwh + bought_kwh[stays]
        return bought_kwh


def batteries_of(scenario: Scenario) -> Batteries:
    sessions, vehicles = scenario.sessions, scenario.vehicles
    stays = sessions.stays_by_vehicle()
    vehicle = sessions.vehicle[stays]
    first = np.diff(vehicle, prepend=NONE) != 0
    later = np.flatnonzero(~first)

    previous, wave = np.full(len(sessions), NONE), np.zeros(len(sessions), dtype=np.int64)
    previous[stays[later]] = stays[later - 1]
    wave[stays] = np.arange(len(stays)) - np.flatnonzero(first)[np.cumsum(first) - 1]

    start_kwh, stranded_kwh, floor_kwh = np.zeros((3, len(sessions)))
    ceiling_kwh, onward_kwh = np.maximum(sessions.room_kwh, sessions.need_kwh), np.array(sessions.need_kwh)
    floor_kwh[stays], ceiling_kwh[stays] = vehicles.min_kwh[vehicle], vehicles.max_kwh[vehicle]
    onward_kwh[stays] = np.maximum(vehicles.final_kwh - vehicles.min_kwh, 0.0)[vehicle]
    onward_kwh[stays[later - 1]] = sessions.trip_kwh[stays[later]]
    unaided_kwh = vehicles.initial_kwh[vehicle[first]] - sessions.trip_kwh[stays[first]]
    start_kwh[stays[first]] = np.maximum(unaided_kwh, floor_kwh[stays[first]])
    stranded_kwh[stays[first]] = start_kwh[stays[first]] - unaided_kwh
    return Batteries(
        previous=previous,
        start_kwh=start_kwh,
        stranded_kwh=stranded_kwh,
        floor_kwh=floor_kwh,
        ceiling_kwh=ceiling_kwh,
        onward_kwh=onward_kwh,
        waves=np.split(np.argsort(wave, kind="stable"), np.cumsum(np.bincount(wave))[:-1]),
    )


def gained_kwh(scenario: Scenario, power_kw: Floats) -> Floats:
    """Sessions x steps: what each stay has put into its battery by the end of each step."""
    sessions = scenario.sessions
    so_far_kwh = np.empty(power_kw.shape)
    for rows in scenario.session_runs():
        charging, discharging = sessions.efficiency[rows, None], 1 / sessions.discharge_efficiency[rows, None]
        stored_kw = np.where(power_kw[rows] > 0, charging, discharging) * power_kw[rows]
        np.cumsum(stored_kw * scenario.plugged_hours(rows), axis=1, out=so_far_kwh[rows])
    return so_far_kwh


def least_shortfall(scenario: Scenario, power_kw: Floats) -> Floats:
    """By session, the shortfall that goes with these powers and no reserve, in any fleet."""
    batteries, so_far_kwh = batteries_of(scenario), gained_kwh(scenario, power_kw)
    dip_kwh = -so_far_kwh.min(axis=1, initial=0.0)
    return batteries.stranded_kwh + batteries.least_bought_kwh(so_far_kwh[:, -1], dip_kwh)


def charge_kwh(scenario: Scenario, schedule: Schedule) -> Floats:
    """Sessions x steps: the charge after each step. Outside a stay it is that at the stay's nearer end."""
    batteries, so_far_kwh = batteries_of(scenario), gained_kwh(scenario, schedule.power_kw)
    arrival_kwh = batteries.arrival_kwh(so_far_kwh[:, -1], schedule.shortfall_kwh - batteries.stranded_kwh)
    return arrival_kwh[:, None] + so_far_kwh


def linked_stations(scenario: Scenario) -> Ints:
    """A label for each station, counted from 0, that is the same for stations that share a vehicle."""
    sessions = scenario.sessions
    stays = sessions.stays_by_vehicle()
    same = np.diff(sessions.vehicle[stays]) == 0
    here, there = sessions.station[stays[:-1][same]], sessions.station[stays[1:][same]]
    root = np.arange(len(scenario.stations))
    while (apart := root[here] != root[there]).any():
        ends = root[here[apart]], root[there[apart]]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while (root[root] != root).any():
            root = root[root]
    return np.unique(root, return_inverse=True)[1].astype(np.int64)
