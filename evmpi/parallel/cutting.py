"""Cutting a rank's block, and its start, out of the whole problem."""

from dataclasses import replace

import numpy as np

from evmpi.model.columns import NONE, Ints, renumber
from evmpi.model.scenario import Scenario
from evmpi.model.warm import Guess
from evmpi.parallel.block import Block, Groups, whole_block
from evmpi.parallel.placement import heirs
from evmpi.parallel.sums import GroupSums, Hosts
from evmpi.parallel.world import World


def cut_block(scenario: Scenario, host: Ints, world: World) -> Block:
    """This rank's block. `host` has each station's rank at launch, or NONE if it is offline. Communicates."""
    online = host != NONE
    if world.launched == 1 and online.all():
        return whole_block(scenario)
    heir = heirs(world.members, world.launched)
    rank_of = np.where(online, heir[host], NONE)
    stations = np.flatnonzero(rank_of == world.rank)
    # Groups with no station go where there are stations, in case one rank is meant to hold everything.
    keeper = int(rank_of[online][0]) if online.any() else 0

    groups, shared = {}, {}
    for kind, table in (
        ("feeder", scenario.feeders),
        ("meter", scenario.meters),
        ("reserve_group", scenario.reserve_groups),
    ):
        group_of = getattr(scenario.stations, kind)
        group, rank = _hostings(group_of, len(table), rank_of, world.size, keeper)
        is_first = np.diff(group, prepend=NONE) > 0
        rows = group[rank == world.rank]
        member = renumber(group_of[stations], rows, len(table))
        groups[kind] = Groups(kind=kind, rows=rows, member=member, leads=is_first[rank == world.rank])
        shared[kind] = _shared(group, rank, np.flatnonzero(is_first))
    groups["fleet"] = Groups(
        kind="fleet",
        rows=np.zeros(1, dtype=np.int64),
        member=np.zeros(len(stations), dtype=np.int64),
        leads=np.array([world.rank == 0]),
    )
    shared["fleet"] = {0: tuple(range(world.size))} if world.size > 1 else {}

    feeders, meters, reserve_groups = groups["feeder"], groups["meter"], groups["reserve_group"]
    part = scenario.part(stations)
    return Block(
        scenario=replace(
            part,
            stations=replace(
                part.stations, feeder=feeders.member, meter=meters.member, reserve_group=reserve_groups.member
            ),
            feeders=scenario.feeders_left(online).take(feeders.rows),
            grid=scenario.grid_left(online),
            meters=scenario.meters.take(meters.rows),
            reserve_groups=scenario.reserve_groups.take(reserve_groups.rows),
        ),
        stations=stations,
        sessions=scenario.sessions_at(stations),
        feeders=feeders,
        meters=meters,
        reserve_groups=reserve_groups,
        fleet=groups["fleet"],
        team=world,
        heir=heir,
        totals=GroupSums(world, shared, {kind: hosted.rows for kind, hosted in groups.items()}),
    )


def cut_guess(guess: Guess, block: Block) -> Guess:
    """The rows of a guess that belong to this block. Prices that are not by group pass whole."""
    rows = {
        "feeder": block.feeders.rows,
        "feeder_reverse": block.feeders.rows,
        "station": block.stations,
        "plug": block.sessions,
        "meter": block.meters.rows,
        "reserve_group": block.reserve_groups.rows,
    }
    prices = {name: price[rows[name]] if name in rows else price for name, price in guess.prices.items()}
    return Guess(schedule=guess.schedule.take(block.sessions), prices=prices)


def _hostings(group_of: Ints, count: int, rank_of: Ints, ranks: int, keeper: int) -> tuple[Ints, Ints]:
    """Every pair of a group and a rank that hosts it, in order."""
    counted = (group_of != NONE) & (rank_of != NONE)
    empty = np.flatnonzero(np.bincount(group_of[counted], minlength=count) == 0)
    pairs = np.sort(np.concatenate([group_of[counted] * ranks + rank_of[counted], empty * ranks + keeper]))
    return np.divmod(pairs[np.diff(pairs, prepend=NONE) > 0], ranks)


def _shared(group: Ints, rank: Ints, starts: Ints) -> dict[int, Hosts]:
    ends = np.append(starts[1:], len(group))[: len(starts)]
    several = ends - starts > 1
    return {
        int(group[start]): tuple(rank[start:end].tolist())
        for start, end in zip(starts[several], ends[several], strict=True)
    }
