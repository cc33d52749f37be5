"""Which rank hosts which station. Stations that share a vehicle form one site, which is never split."""

import heapq

import numpy as np

from evmpi.model.batteries import linked_stations
from evmpi.model.columns import NONE, Floats, Ints, add_by_row
from evmpi.model.scenario import Scenario

# How much of a rank's fair load may be traded for keeping a feeder or a meter in one piece.
IMBALANCE_ALLOWED = 0.03


class _Sites:
    def __init__(self, scenario: Scenario) -> None:
        stations = scenario.stations
        self.of_station = linked_stations(scenario) if len(scenario.vehicles) else np.arange(len(stations))
        first = np.unique(self.of_station, return_index=True)[1]
        self.count = len(first)
        self.feeder, self.meter = stations.feeder[first], stations.meter[first]
        self.order = np.lexsort((self.meter, self.feeder))  # neighbours follow each other
        self.work = add_by_row(_work(scenario), self.of_station, self.count)


def place(scenario: Scenario, ranks: int) -> Ints:
    """Each station's rank: one a site if there are enough, else runs of neighbours with equal work."""
    if ranks == 1:
        return np.zeros(len(scenario.stations), dtype=np.int64)
    sites = _Sites(scenario)
    if ranks >= sites.count:
        return sites.of_station
    work_before = np.concatenate([[0.0], np.cumsum(sites.work[sites.order])])
    seams = [np.flatnonzero(np.diff(group[sites.order])) + 1 for group in (sites.feeder, sites.meter)]
    share = work_before[-1] / ranks

    cuts = [0]
    for rank in range(1, ranks):
        miss = np.abs(work_before - rank * share)
        near = (seam[miss[seam] <= IMBALANCE_ALLOWED * share] for seam in seams)
        choices = next((seam for seam in near if len(seam)), np.arange(sites.count))
        best = int(choices[miss[choices].argmin()])
        cuts.append(min(max(best, cuts[-1] + 1), sites.count - (ranks - rank)))  # leaves no rank empty
    host = np.empty(sites.count, dtype=np.int64)
    host[sites.order] = np.repeat(np.arange(ranks), np.diff([*cuts, sites.count]))
    return host[sites.of_station]


def heirs(members: tuple[int, ...], launched: int) -> Ints:
    """By rank at launch: the position in `members` of itself, or else of the nearest one before it."""
    return np.maximum(np.searchsorted(members, np.arange(launched), side="right") - 1, 0)


def adopt(scenario: Scenario, host: Ints, members: tuple[int, ...]) -> Ints:
    """Share the stations of lost ranks among the least loaded survivors. No other station moves."""
    sites = _Sites(scenario)
    site_host = np.full(sites.count, NONE)
    np.maximum.at(site_host, sites.of_station, host)  # some stations of a site may be offline
    orphans = sites.order[~np.isin(site_host[sites.order], (*members, NONE))]
    loads = sorted((float(sites.work[site_host == rank].sum()), rank) for rank in members)
    takers = []
    for site in orphans:
        load, rank = loads[0]
        heapq.heapreplace(loads, (load + sites.work[site], rank))
        takers.append(rank)
    site_host[orphans] = sorted(takers)  # so that each takes a run of neighbours
    return np.where(host == NONE, NONE, site_host[sites.of_station])


def _work(scenario: Scenario) -> Floats:
    """By station: the steps that its vehicles are plugged in for, and one for the station itself."""
    sessions, edges_s = scenario.sessions, scenario.horizon.edges_s
    steps = np.arange(len(edges_s))
    plugged = np.interp(sessions.departure_s, edges_s, steps) - np.interp(sessions.arrival_s, edges_s, steps)
    return 1.0 + add_by_row(plugged, sessions.station, len(scenario.stations))
