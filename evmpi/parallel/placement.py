"""Which rank hosts which station."""

import heapq

import numpy as np

from evmpi.model.columns import NONE, Floats, Ints, add_by_row
from evmpi.model.scenario import Scenario

# How much of a rank's fair load may be traded for keeping a feeder or a meter in one piece.
IMBALANCE_ALLOWED = 0.03


def place(scenario: Scenario, ranks: int) -> Ints:
    """Each station's rank: its own if there are enough, else runs of neighbours with equal work."""
    stations = scenario.stations
    count = len(stations)
    if ranks >= count:
        return np.arange(count)
    if ranks == 1:
        return np.zeros(count, dtype=np.int64)
    order = _neighbours_first(scenario)
    work_before = np.concatenate([[0.0], np.cumsum(_work(scenario)[order])])
    seams = [np.flatnonzero(np.diff(group[order])) + 1 for group in (stations.feeder, stations.meter)]
    share = work_before[-1] / ranks

    cuts = [0]
    for rank in range(1, ranks):
        miss = np.abs(work_before - rank * share)
        near = (seam[miss[seam] <= IMBALANCE_ALLOWED * share] for seam in seams)
        choices = next((seam for seam in near if len(seam)), np.arange(count))
        best = int(choices[miss[choices].argmin()])
        cuts.append(min(max(best, cuts[-1] + 1), count - (ranks - rank)))  # leaves no rank empty
    host = np.empty(count, dtype=np.int64)
    host[order] = np.repeat(np.arange(ranks), np.diff([*cuts, count]))
    return host


def heirs(members: tuple[int, ...], launched: int) -> Ints:
    """By rank at launch: the position in `members` of itself, or else of the nearest one before it."""
    return np.maximum(np.searchsorted(members, np.arange(launched), side="right") - 1, 0)


def adopt(scenario: Scenario, host: Ints, members: tuple[int, ...]) -> Ints:
    """Share the stations of lost ranks among the least loaded survivors. No other station moves."""
    work = _work(scenario)
    order = _neighbours_first(scenario)
    orphans = order[(host[order] != NONE) & ~np.isin(host[order], members)]
    loads = [(float(work[host == rank].sum()), rank) for rank in members]
    heapq.heapify(loads)
    takers = []
    for station in orphans:
        load, rank = loads[0]
        heapq.heapreplace(loads, (load + work[station], rank))
        takers.append(rank)
    host = host.copy()
    host[orphans] = sorted(takers)  # so that each takes a run of neighbours
    return host


def _neighbours_first(scenario: Scenario) -> Ints:
    return np.lexsort((scenario.stations.meter, scenario.stations.feeder))


def _work(scenario: Scenario) -> Floats:
    """By station: the steps that its vehicles are plugged in for, and one for the station itself."""
    sessions, edges_s = scenario.sessions, scenario.horizon.edges_s
    steps = np.arange(len(edges_s))
    plugged = np.interp(sessions.departure_s, edges_s, steps) - np.interp(sessions.arrival_s, edges_s, steps)
    return 1.0 + add_by_row(plugged, sessions.station, len(scenario.stations))
