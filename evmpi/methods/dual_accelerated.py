"""Algorithm 3 of Le Floch, Belletti and Moura, "Optimal Charging of Electric Vehicles for Load Shaping".

The prices y are that of the total load and the congestion prices of each feeder's two limits:

    z        = y_k + beta_k * (y_k - y_k-1)
    u_n      = vehicle n's best answer to the prices z of the load and of its own feeder
    y_k+1    = the projection of z + alpha * (the dual's gradient at z)

A limit enters the gradient once, as its feeder's summed answers less the limit. Each price has a step of its
own, from a diagonal bound on the dual's curvature that counts every price a vehicle faces. The momentum is
dropped whenever it points downhill (O'Donoghue and Candes, "Adaptive restart for accelerated gradient
schemes"). The step rule "plain" has no momentum.

In the semi-distributed form (25) each feeder, on one rank, solves for its own vehicles under its limits: it
runs this recursion on its congestion prices alone. Between solves the load's price moves as in Algorithm 1.
"""

import math

import numpy as np

from evmpi.methods import shaping_scope as scope
from evmpi.methods.base import Certificate
from evmpi.methods.dual_ascent import SMOOTHED
from evmpi.methods.dual_congestion import Congestion, Decongestion
from evmpi.methods.priced import PricedMethod
from evmpi.model.columns import Floats, Ints, add_by_row
from evmpi.model.scenario import Scenario
from evmpi.model.settings import Settings
from evmpi.model.warm import Guess, WarmState
from evmpi.parallel.block import Block

import os
P = [float(x) for x in os.environ.get("PP", "0.1 0.1 40 5 0.5 500").split()]


class Momentum:
    """Nesterov's sequence beta_k."""

    def __init__(self, is_on: bool) -> None:
        self.is_on, self.theta = is_on, 1.0

    def beta(self, restart: bool) -> float:
        before = 1.0 if restart or not self.is_on else self.theta
        self.theta = (math.sqrt(before**4 + 4 * before**2) - before**2) / 2
        return self.theta * (1 / before - 1)


class DualAccelerated(PricedMethod):
    max_iterations = 200_000
    step_rules = ("accelerated", "plain")

    def __init__(self, block: Block, settings: Settings, start: WarmState | Guess | None) -> None:
        super().__init__(block, settings, start)
        self.limits = Congestion(block, is_local=settings.semi_distributed)
        self.kinds = block.team.max(self.limits.kinds_in_play()).sum(axis=0)
        self.decongestion = Decongestion(self.limits) if self.kinds.any() else None
        self.congestion = self.limits.starting_prices(start)
        self.ahead = self.price, self.congestion  # z
        self.momentum = Momentum(self.rule == "accelerated")
        self.steps_made = 0
        self.scale = 0.0
        if self.has_wear:
            self._choose_steps()
        else:
            self._smooth(1.0)
            self.vehicles.hold_centre()

    @classmethod
    def refusals(cls, scenario: Scenario, settings: Settings) -> list[str]:
        scope.step_rule_of(settings, cls.step_rules)
        return scope.markets_and_grid(scenario)

    def iterate(self, done: int) -> None:
        price_ahead, congestion_ahead = self.ahead
        response = self.respond(price_ahead, self._for_stations(congestion_ahead))
        price = price_ahead + self.share * (self.marginal_price(response.load_kw) - price_ahead)
        congestion, own = self._congestion_step(congestion_ahead, response.draws_kw)
        excess, uphill = self.block.team.sum(own)
        uphill += (price - price_ahead) @ ((price - self.price) * self.price_metric)
        beta = self.momentum.beta(restart=uphill < 0)
        self.ahead = price + beta * (price - self.price), congestion + beta * (congestion - self.congestion)
        self.price, self.congestion = price, congestion

        error = self.mismatch(price_ahead, response.load_kw) + excess * P[4] * 2
        self.progress = error + response.moved
        self.steps_made += 1
        if self.scale and error <= response.moved / 2:
            self.vehicles.hold_centre()
            if self.steps_made < P[3] and self.scale > 1e-2:
                self._smooth(self.scale / 1.5)
            self.steps_made = 0
        elif self.steps_made % (P[2] if self.scale else P[5]) == 0 and self.scale < 1e4:
            if not self.scale:
                self.vehicles.hold_centre()
            self._smooth(2 * self.scale or 0.1)

    def certify(self) -> Certificate:
        for_stations = self._for_stations(self.congestion)
        response = self.respond(self.price, for_stations)
        owed = self.total(np.array([self.limits.own_dot(self.congestion, self.limits.limit_kw)]))[0]
        bound = response.bound + float(self.load.bound(self.price[None])[0] - owed)
        if self.decongestion is None or for_stations is None:
            return self.record(*self.vehicles.settle(self.trial_kw), bound, {})
        settled = self.decongestion.settle(self.vehicles, self.price, for_stations, self.trial_kw)
        return self.record(*settled, bound, self.limits.of_feeders(self.congestion))

    def notes(self) -> list[str]:
        return [] if self.has_wear else [SMOOTHED]

    def state(self) -> WarmState:
        state = super().state()
        state.by_station.update(self.limits.state(self.congestion))
        return state

    def _for_stations(self, congestion: Floats) -> Floats | None:
        return self.limits.station_prices(congestion) if self.decongestion else None

    def _congestion_step(self, ahead: Floats, draws_kw: Floats) -> tuple[Floats, Floats]:
        if not self.decongestion:
            return ahead, np.zeros(2)
        limits = self.limits
        congestion = limits.project(ahead + self.step * (limits.sums(draws_kw) - limits.limit_kw))
        pull = (congestion - ahead) / self.step
        return congestion, np.array([limits.own_dot(pull, congestion - y) for y in (ahead, self.congestion)])

    def _smooth(self, scale: float) -> None:
        self.scale = scale
        wanted = P[0] * self.plugged * self.quadratic + (P[1] if self.decongestion else 0.0) * self.usual_curvature
        self.smoothing = scale * wanted + self.smoothing_to(0.0)
        self._choose_steps()

    def _choose_steps(self) -> None:
        scenario = self.block.scenario
        crowd = (self.kinds + (self.quadratic > 0)).clip(1.0) * (1 + self.discharges)
        self.share = 1 / (1 + crowd * self.quadratic * self.plugged / (self.wear + self.smoothing))
        self.price_metric = np.divide(1, 2 * self.quadratic * self.share, out=np.zeros(len(crowd)), where=self.quadratic > 0)
        if self.decongestion:
            hours = scenario.plugged_hours()
            curvature = scenario.objective.wear_weight * hours + self.smoothing
            softness = np.divide(crowd / 2, curvature, out=np.zeros(hours.shape), where=hours > 0)
            by_station = add_by_row(softness, scenario.sessions.station, len(scenario.stations))
            self.step = 1 / np.maximum(self.limits.sums(by_station[None]), 1e-100)
