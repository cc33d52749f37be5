"""A scenario from plain Python values."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from evmpi.model import scenario as model
from evmpi.model.columns import NONE
from evmpi.model.grid import Grid

Columns = Mapping[str, Any]


def build_scenario(
    *,
    horizon: Columns,
    stations: Columns,
    sessions: Columns,
    vehicles: Columns | None = None,
    meters: Columns | None = None,
    feeders: Columns | None = None,
    reserve_groups: Columns | None = None,
    series: Columns | None = None,
    objective: Columns | None = None,
    reserve: Columns | None = None,
    grid: Grid | None = None,
) -> model.Scenario:
    zone = ZoneInfo(horizon.get("timezone", "UTC"))

    def instant(value: Any) -> datetime:
        value = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
        return (value if value.tzinfo else value.replace(tzinfo=zone)).astimezone(UTC)

    start = instant(horizon["start"])
    step_s = np.concatenate([np.full(s.get("count", 1), s["minutes"] * 60.0) for s in horizon["steps"]])
    span = model.Horizon(start=start, timezone=zone.key, step_s=step_s)
    edges = span.edges_s

    def seconds(values: Any) -> Any:
        if np.asarray(values).dtype.kind == "m":
            return np.asarray(values) / np.timedelta64(1, "s")
        return np.array([(instant(value) - start).total_seconds() for value in values])

    def cells(table: Any, name: str, default: Any) -> list[Any]:
        count = len(next(iter(table.values()))) if table else 0
        values = (table or {}).get(name)
        values = [values] * count if values is None or np.isscalar(values) else values
        defaults = default if isinstance(default, np.ndarray) else [default] * count
        blank = [v is None or (isinstance(v, str) and not v) for v in values]
        return [d if b else v for v, d, b in zip(values, defaults, blank, strict=True)]

    def number(table: Any, name: str, default: Any = 0.0) -> Any:
        return np.array(cells(table, name, default), dtype=float)

    def text(table: Any, name: str) -> Any:
        return np.array(cells(table, name, ""), dtype=str)

    def rows(table: Any, name: str, target: Any) -> Any:
        row = {key: i for i, key in enumerate(text(target, name))} | {"": NONE}
        return np.array([row[key] for key in text(table, name)], dtype=np.int64)

    def steps(value: Any, pick: Any = None) -> Any:
        if not (series and isinstance(value, str) and value in series):
            return np.broadcast_to(np.asarray(value, dtype=float), len(span)).copy()
        times = seconds(series["time"])
        cuts = np.union1d(edges, times[(times > 0) & (times < edges[-1])])
        held = np.array(series[value], dtype=float)[np.searchsorted(times, cuts[:-1], "right") - 1]
        first = np.searchsorted(cuts, edges[:-1])
        return pick.reduceat(held, first) if pick else np.add.reduceat(held * np.diff(cuts), first) / step_s

    def matrix(table: Any, name: str, default: float = 0.0, pick: Any = None) -> Any:
        return np.array([steps(v, pick) for v in cells(table, name, default)]).reshape(-1, len(span))

    arrival, departure = seconds(sessions["arrival"]), seconds(sessions["departure"])
    share = (np.minimum(departure, edges[-1]) - np.maximum(arrival, 0)) / (departure - arrival)
    need, efficiency = number(sessions, "energy_kwh") * share, number(sessions, "efficiency", 1.0)
    capacity, initial = number(vehicles, "capacity_kwh"), number(vehicles, "initial_kwh")
    objective, reserve = objective or {}, reserve or {}
    scenario = model.Scenario(
        horizon=span,
        stations=model.Stations(
            id=text(stations, "station"),
            max_kw=number(stations, "max_kw", np.inf),
            meter=rows(stations, "meter", meters),
            feeder=rows(stations, "feeder", feeders),
            reserve_group=rows(stations, "reserve_group", reserve_groups),
            fallback_kw=number(stations, "fallback_kw"),
            bus=text(stations, "bus"),
            phases=text(stations, "phases"),
        ),
        sessions=model.Sessions(
            id=text(sessions, "session"),
            station=rows(sessions, "station", stations),
            arrival_s=arrival,
            departure_s=departure,
            need_kwh=need,
            room_kwh=np.maximum(number(sessions, "room_kwh"), need),
            max_kw=number(sessions, "max_kw"),
            efficiency=efficiency,
            vehicle=rows(sessions, "vehicle", vehicles),
            trip_kwh=number(sessions, "trip_kwh"),
            discharge_kw=number(sessions, "discharge_kw"),
            discharge_efficiency=number(sessions, "discharge_efficiency", efficiency),
        ).take(share > 0),
        vehicles=model.Vehicles(
            id=text(vehicles, "vehicle"),
            capacity_kwh=capacity,
            initial_kwh=initial,
            min_kwh=number(vehicles, "min_kwh"),
            max_kwh=number(vehicles, "max_kwh", capacity),
            final_kwh=number(vehicles, "final_kwh", initial),
        ),
        meters=model.Meters(
            id=text(meters, "meter"),
            energy_price=matrix(meters, "energy_price"),
            peak_price=number(meters, "peak_price"),
            prior_peak_kw=number(meters, "prior_peak_kw"),
        ),
        feeders=model.Feeders(
            id=text(feeders, "feeder"),
            max_kw=matrix(feeders, "max_kw", pick=np.minimum),
            min_kw=matrix(feeders, "min_kw", -np.inf, np.maximum),
        ),
        reserve_groups=model.ReserveGroups(
            id=text(reserve_groups, "reserve_group"),
            price=matrix(reserve_groups, "price"),
            committed_kw=matrix(reserve_groups, "committed_kw"),
            penalty=number(reserve_groups, "penalty"),
        ),
        objective=model.Objective(
            shortfall_price=float(objective.get("shortfall_price", 2.0)),
            base_load_kw=steps(objective.get("base_load_kw", 0.0)),
            flatten_weight=float(objective.get("flatten_weight", 0.0)),
            wear_weight=float(objective.get("wear_weight", 0.0)),
            supply_price=steps(objective.get("supply_price", 0.0)),
            supply_weight=steps(objective.get("supply_weight", 0.0)),
        ),
        reserve=model.Reserve(
            activation_probability=float(reserve.get("activation_probability", 0.0)),
            recovery_steps=int(reserve.get("recovery_steps", 0)),
            committed_steps=int(reserve.get("committed_steps", 0)),
        ),
    )
    return replace(scenario, grid=grid)
