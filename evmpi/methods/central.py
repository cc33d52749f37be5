"""The whole problem as one model, solved on one rank by Clarabel's interior-point method: the reference.

Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic objectives".
Its answer is not taken on trust. The point goes through the same repair as any other, and the bound is
worked out from its multipliers and the variables' boxes, so both hold after an early stop too.
"""

from dataclasses import replace

import numpy as np

from evmpi.coupling import grid_projection
from evmpi.coupling.grid import GridLimit
from evmpi.coupling.in_play import SharedLimits, couplings_of, tariff_slope
from evmpi.methods.base import Answer, Certificate, Method, Round
from evmpi.methods.central_grid import GridRows
from evmpi.methods.central_model import CentralModel
from evmpi.methods.interior_point import InteriorPoint, Solution
from evmpi.model.columns import Floats, Ints
from evmpi.model.cost import bill, station_profiles, total_load_kw
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule
from evmpi.model.settings import Settings
from evmpi.model.warm import Guess, WarmState
from evmpi.parallel.block import Block, whole_block
from evmpi.station.base import LOWEST
from evmpi.station.choice import repair_for
from evmpi.station.slots import plugged_kw, slots_of
from evmpi.station.sparse import Program

ROUND_SECONDS = 0.2


class Central(Method):
    """One rank holds every station. The others stand by to take over, and start afresh if they must."""

    always_adopts = True

    def __init__(self, block: Block, settings: Settings, start: WarmState | Guess | None) -> None:
        super().__init__(block, settings, start)
        has_stations = np.array([float(block.team.rank if len(block.stations) else 0)])
        is_holder = block.team.rank == block.team.max(has_stations)[0]
        self._solve = _Solve(block.scenario) if is_holder else None

    @classmethod
    def place(cls, scenario: Scenario, ranks: int) -> Ints:
        return np.zeros(len(scenario.stations), dtype=np.int64)

    @classmethod
    def load_code(cls, block: Block, settings: Settings) -> None:
        if len(block.stations):
            _Solve(replace(block.scenario.part(block.scenario.sessions.station[:1]), grid=None)).certify()
        if block.scenario.grid is not None:
            grid_projection.load_code()

    def advance(self, done: int, most: int) -> Round:
        report = self._solve.advance(most) if self._solve else np.zeros(4)
        iterations, primal_residual, dual_residual, is_done = self.block.team.sum(report)
        return Round(
            iterations=int(iterations),
            primal_residual=float(primal_residual),
            dual_residual=float(dual_residual),
            certificate=self.certify() if is_done else None,
            exhausted=bool(is_done),
        )

    def certify(self) -> Certificate:
        cost, bound, peak_kw = self.block.team.sum(self._solve.certify() if self._solve else np.zeros(3))
        return Certificate(cost=float(cost), lower_bound=float(bound), load_peak_kw=float(peak_kw))

    def answer(self) -> Answer:
        block = self.block
        if not self._solve:
            return Answer(schedule=Schedule.of_power(np.zeros((0, len(block.scenario.horizon))), np.zeros(0)))
        groups = {
            "feeder": block.feeders,
            "feeder_reverse": block.feeders,
            "meter": block.meters,
            "reserve_group": block.reserve_groups,
        }
        fleet = replace(block.fleet, leads=np.ones(1, dtype=bool))
        groups |= {limit.name: limit.price_groups for limit in self._solve.grid_limits}
        prices = {name: (groups.get(name, fleet), price) for name, price in self._solve.prices.items()}
        return Answer(schedule=self._solve.schedule, prices=prices)

    def state(self) -> WarmState:
        return WarmState()


class _Solve:
    """The work of the rank that holds the stations. It never communicates."""

    schedule: Schedule
    prices: dict[str, Floats]

    def __init__(self, scenario: Scenario) -> None:
        self._block, slots = whole_block(scenario), slots_of(scenario)
        self._couplings = couplings_of(self._block, plugged_kw(scenario, slots))
        self.grid_limits = [each for each in self._couplings if isinstance(each, GridLimit)]
        self._model = CentralModel(scenario, GridRows(self.grid_limits) if self.grid_limits else None)
        self._solver = InteriorPoint(self._model.program)
        self._earlier: tuple[Program, Solution] | None = None  # with fewer of the grid's rows
        self._repair = repair_for(scenario, slots, batteries=len(scenario.vehicles) > 0)

    def advance(self, most: int) -> Floats:
        solver, before = self._solver, self._solver.progress.iterations
        solver.advance(most, ROUND_SECONDS)
        now, is_done = solver.progress, solver.solution is not None
        if solver.solution and (model := self._model).grid:
            program = model.grid.with_broken_rows(model.program, solver.solution.x)
            if program is not model.program:
                self._earlier, is_done = (model.program, solver.solution), False
                model.program, self._solver = program, InteriorPoint(program)
        return np.array([max(now.iterations - before, 1), now.primal_residual, now.dual_residual, is_done])

    def certify(self) -> Floats:
        scenario = self._block.scenario
        is_done = self._solver.solution is not None
        program, solution = self._model.program, self._solver.finish()
        if self._earlier and not is_done:
            program, solution = self._earlier
        self.prices = self._model.prices(solution.multipliers)
        self.schedule = self._feasible(solution)
        profiles = station_profiles(scenario, self.schedule)
        peak_kw = np.abs(total_load_kw(scenario, self.schedule, profiles)).max()
        bound = program.lower_bound(solution.multipliers)
        return np.array([bill(scenario, self.schedule, profiles).total, bound, peak_kw])

    def _feasible(self, solution: Solution) -> Schedule:
        model, slope = self._model, tariff_slope(self._block, LOWEST + 1)
        for coupling in self._couplings:
            if coupling.name in self.prices:
                slope[coupling.profile] += coupling.station_prices(self.prices[coupling.name])
        point = model.stations.point(solution.x[: model.stations.program.width])
        limits = SharedLimits(self._block, self._couplings)
        if (dispatch := limits.dispatch) and model.grid:
            dispatch.iterate = np.clip(solution.x[model.grid.generator_column], dispatch.least, dispatch.most)
        repaired = limits.repaired(self._repair, point, slope)
        point, steps = repaired.point, len(model.scenario.horizon)
        schedule = Schedule(
            power_kw=model.slots.unpack(point.power_kw, steps),
            reserve_kw=model.slots.unpack(point.reserve_kw, steps),
            recovery_kw=model.slots.unpack(point.recovery_kw, steps),
            shortfall_kwh=repaired.shortfall_kwh,
        )
        return dispatch.written_into(schedule, dispatch.feasible) if dispatch else schedule
