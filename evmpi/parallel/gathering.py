"""Putting the ranks' answers together. Schedules are mostly zeros, so only the rest travels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from evmpi.model.columns import Floats, Ints
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule
from evmpi.parallel.block import Block, Groups

_BY_STEP = ("power_kw", "reserve_kw", "recovery_kw")


@dataclass(frozen=True, eq=False, kw_only=True)
class Parcel:
    """One rank's part of a result."""

    sessions: Ints
    entries: dict[str, tuple[Ints, Floats]]  # cells of the whole sessions x steps array, and their values
    rest: Schedule  # with nothing by step
    prices: dict[str, tuple[str, Ints, Floats]]  # the kind, rows and prices of the groups that it leads


def pack(block: Block, schedule: Schedule, prices: Mapping[str, tuple[Groups, Floats]]) -> Parcel:
    steps = len(block.scenario.horizon)
    shift = (block.sessions - np.arange(len(block.sessions))) * steps
    entries = {}
    for name in _BY_STEP:
        values = getattr(schedule, name).ravel()
        cells = np.flatnonzero(values != 0)
        entries[name] = (cells + shift[cells // steps], values[cells])
    nothing = np.empty(0)
    return Parcel(
        sessions=block.sessions,
        entries=entries,
        rest=replace(schedule, power_kw=nothing, reserve_kw=nothing, recovery_kw=nothing),
        prices={
            name: (groups.kind, groups.rows[groups.leads], price[groups.leads])
            for name, (groups, price) in prices.items()
        },
    )


def whole_schedule(scenario: Scenario, parcels: Sequence[Parcel]) -> Schedule:
    """Sessions that no parcel holds get zeros. Generation comes whole from the first rank that has it."""
    shape = (len(scenario.sessions), len(scenario.horizon))
    by_step = {name: np.zeros(shape) for name in _BY_STEP}
    shortfall_kwh = np.zeros(shape[0])
    for parcel in parcels:
        shortfall_kwh[parcel.sessions] = parcel.rest.shortfall_kwh
        for name, (cells, values) in parcel.entries.items():
            by_step[name].ravel()[cells] = values
    rest = next((parcel.rest for parcel in parcels if parcel.rest.generation_kw is not None), parcels[0].rest)
    return replace(rest, shortfall_kwh=shortfall_kwh, **by_step)


def whole_prices(scenario: Scenario, parcels: Sequence[Parcel]) -> dict[str, Floats]:
    counts = {
        "feeder": len(scenario.feeders),
        "meter": len(scenario.meters),
        "reserve_group": len(scenario.reserve_groups),
        "fleet": 1,
        "grid": scenario.grid.outputs.height if scenario.grid else 0,
    }
    prices: dict[str, Floats] = {}
    for parcel in parcels:
        for name, (kind, rows, price) in parcel.prices.items():
            if name not in prices:
                prices[name] = np.zeros((counts[kind], *price.shape[1:]))
            prices[name][rows] = price
    return prices
