"""What the station solvers that work on the sparse program have in common: all but the steps."""

from abc import abstractmethod

import numpy as np

from evmpi.model.columns import Floats
from evmpi.model.scenario import Scenario
from evmpi.model.warm import WarmState
from evmpi.station.base import StationSolver
from evmpi.station.program import StationProgram
from evmpi.station.slots import Point, Slots, plugged_kw

FIRST_EFFORT = 3.0  # times the usual, while multipliers have yet to be found
_BY_SLOT = ("power_kw", "reserve_kw", "recovery_kw")


class ProgramSolver(StationSolver):
    """Holds the variables and the multipliers of the rows, which `_step` moves."""

    def __init__(self, scenario: Scenario, slots: Slots) -> None:
        self._scenario, self._slots = scenario, slots
        self._stations = StationProgram(scenario, slots)
        self._program = self._stations.program
        self._x = self._stations.variables(Point(*np.zeros((3, len(slots.step)))))
        self._multipliers = np.zeros(self._program.height)
        self._is_moved = True  # from outside, since the last step
        self._lacks_multipliers = True

    @abstractmethod
    def _prepare(self, price_per_kwh: Floats) -> None:
        """Size the steps for `_curvature` on the rows `_curved`, and for a typical price by station."""

    @abstractmethod
    def _step(self, cost: Floats, effort: float) -> None:
        """Move towards the minimum for this linear cost on the variables."""

    def set_curvature(self, curvature: Floats, price_per_kw: Floats) -> None:
        self._shape, self._profiles = curvature.shape, self._stations.profiles[: curvature.size]
        self._transposed = self._profiles.T.tocsr()
        self._cells = np.flatnonzero((curvature.ravel() > 0) & (np.diff(self._profiles.indptr) > 0))
        self._curved, self._curvature = self._profiles[self._cells], curvature.ravel()[self._cells]
        station_kw = np.maximum(plugged_kw(self._scenario, self._slots).max(axis=1), 1e-9)
        if self._program.width:
            self._prepare(price_per_kw * station_kw / self._scenario.horizon.step_hours.mean())
        self._is_moved = True

    def solve(self, slope: Floats, effort: float) -> Floats:
        if self._program.width:
            cost = self._program.cost + self._transposed @ slope.ravel()
            self._step(cost, effort * FIRST_EFFORT if self._lacks_multipliers else effort)
        self._is_moved = self._lacks_multipliers = False
        return (self._profiles @ self._x).reshape(self._shape)

    def point(self) -> Point:
        return self._stations.point(self._x)

    def lower_bound(self, slope: Floats) -> float:
        return self._program.with_cost(self._profiles, slope.ravel()).lower_bound(self._multipliers)

    def start_from(self, point: Point, slope: Floats) -> None:
        self._x, self._multipliers = self._stations.variables(point), np.zeros(self._program.height)
        self._is_moved = self._lacks_multipliers = True

    def state(self) -> WarmState:
        point, steps = self.point(), len(self._scenario.horizon)
        state = WarmState(
            by_session={name: self._slots.unpack(getattr(point, name), steps) for name in _BY_SLOT}
        )
        assert point.shortfall_kwh is not None
        state.by_session["shortfall_kwh"] = point.shortfall_kwh
        for family in self._stations.families:
            table = self._scenario.stations if family.by_station else self._scenario.sessions
            values = np.zeros((len(table), steps))
            values[family.owner, family.step] = self._multipliers[family.rows]
            (state.by_station if family.by_station else state.by_session)[f"{family.name}_row"] = values
        return state

    def restore(self, state: WarmState) -> None:
        nothing = np.zeros((len(self._scenario.sessions), len(self._scenario.horizon)))
        power_kw, reserve_kw, recovery_kw = (
            self._slots.pack(state.by_session.get(name, nothing)) for name in _BY_SLOT
        )
        point = Point(power_kw, reserve_kw, recovery_kw, state.by_session.get("shortfall_kwh"))
        self._x, self._multipliers = self._stations.variables(point), np.zeros(self._program.height)
        for family in self._stations.families:
            values = (state.by_station if family.by_station else state.by_session).get(f"{family.name}_row")
            if values is not None:
                self._multipliers[family.rows] = values[family.owner, family.step]
        self._is_moved, self._lacks_multipliers = True, not self._multipliers.any()
