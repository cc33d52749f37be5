"""Algorithm 2 of Le Floch, Belletti and Moura, "Optimal Charging of Electric Vehicles for Load Shaping".

One iteration hears one vehicle i, drawn at random:

    u_i   = its best answer to the price mu
    mu   += a_k * (D + N * u_i - mu / 2)

With L = (1 + N / sigma) / 2, the step rules are:

- "constant", a = 1 / (4 N L^2). The price reaches a ball round the optimal one and stays there (Theorem 2).
- "decreasing", a_k = 2 / (8 L + k). The bound's expected error falls as 1 / k (Theorem 3).
- "tracked". The vehicle reports how its answer changed, so the price follows the true load and not a guess
  from one vehicle. That removes the noise, and needs no wear.

Several ranks hear their vehicles side by side and then add up the changes of price.
"""

import math

import numpy as np

from evmpi.methods import shaping_scope as scope
from evmpi.methods.base import Certificate, Round
from evmpi.methods.priced import PricedMethod
from evmpi.methods.shaping import round_length
from evmpi.model.columns import Floats, Ints
from evmpi.model.scenario import Scenario
from evmpi.model.settings import Settings
from evmpi.model.warm import Guess, WarmState
from evmpi.parallel.block import Block
from evmpi.station.compiled import compiled
from evmpi.station.response import Responders
from evmpi.station.response_steps import Fleet, Plan, Signal, respond

MOST_BETWEEN_SUMS = 4096
FORGOTTEN = 1e-3  # the share of the first distance that is left when the constant step counts as in its ball


class DualStochastic(PricedMethod):
    max_iterations = 100_000_000
    step_rules = ("tracked", "decreasing", "constant")

    def __init__(self, block: Block, settings: Settings, start: WarmState | Guess | None) -> None:
        super().__init__(block, settings, start)
        team = block.team
        counts = team.sum(len(self.vehicles) * np.eye(team.size)[team.rank])
        self.first_vehicle = int(counts[: team.rank].sum())
        self.count = max(self.vehicle_count, 1)
        self.heard = 0
        if self.rule == "tracked":
            # Enough that no answer raises the cost, even if every other rank moves the same way meanwhile.
            self.crowd = max(int(np.count_nonzero(counts)), 1)
            self.smoothing = self.crowd * (1 + self.discharges) * self.quadratic + self.smoothing_to(0.0)
            self.order = (-1, np.arange(0))
        elif isinstance(start, WarmState) and "heard" in start.shared:
            self.heard = int(start.shared["heard"][0])
        self.heard = int(team.max(np.array([float(self.heard)]))[0]) if self.rule == "decreasing" else 0
        self.stiffness = 1 + self.count * block.scenario.objective.load_weight.max() / (
            block.scenario.objective.wear_weight or math.inf
        )  # 2 L
        if self.rule == "tracked":
            self.price = self.marginal_price(self.total(self.vehicles.settle(self.trial_kw)[0]))

    @classmethod
    def refusals(cls, scenario: Scenario, settings: Settings) -> list[str]:
        rule = scope.step_rule_of(settings, cls.step_rules)
        needs_wear = rule != "tracked" and not scenario.objective.wear_weight
        no_wear = (
            [f"a wear_weight of 0 under the {rule} step rule (the tracked rule can)"] if needs_wear else []
        )
        return super().refusals(scenario, settings) + no_wear

    @classmethod
    def load_code(cls, block: Block, settings: Settings) -> None:
        super().load_code(block, settings)
        nobody, flat = Responders(block.scenario.part(np.arange(0))), np.ones(len(block.scenario.horizon))
        signal = Signal(flat, flat, nobody.no_congestion)
        _hear(nobody.fleet, signal, nobody.plan(), nobody.everyone, flat, flat, flat, 0.0, True)

    def advance(self, done: int, most: int) -> Round:
        # A certificate hears everybody, so it is worth its time only once in a few passes over the fleet.
        slots_each = self.slot_count / self.count
        passes = round_length(self.heard // (8 * self.count), most, self.slot_count)
        iterations = min(passes * self.count, most, max(int(1e8 / (slots_each + 20)), 1))
        left, self.progress = (
            iterations,
            0.0 if self.rule == "tracked" and iterations >= self.count else math.inf,
        )
        while left:
            left -= self._hear_some(left)
        done_round = self.round_of(iterations)
        if self.rule == "constant" and self.heard >= self._iterations_to_ball():
            return Round(iterations=iterations, certificate=done_round.certificate, exhausted=True)
        return done_round

    def iterate(self, done: int) -> None:
        self._hear_some(1)

    def certify(self) -> Certificate:
        self.response = self.respond(self.price, keep=self.rule != "tracked")
        self.progress += self.response.moved
        return super().certify()

    def state(self) -> WarmState:
        state = super().state()
        state.shared["heard"] = np.array([float(self.heard)])
        return state

    def _hear_some(self, most: int) -> int:
        """Iterations up to the next sum. Every rank draws the same vehicles, and hears those that it hosts."""
        is_alone, seed = self.block.team.size == 1, self.settings.seed
        if self.rule == "tracked":
            turn, place = divmod(self.heard, self.count)
            if self.order[0] != turn:
                self.order = turn, np.random.default_rng([seed, turn]).permutation(self.count)
            drawn = self.order[1][place : place + most]
            shares, gain, told = np.zeros(len(drawn)), self.crowd, self.price.copy()
        else:
            # Ranks answer a price that stands still between sums, which is safe while the steps add up to 1 / L.
            shares = self._shares(self.heard + np.arange(min(most, MOST_BETWEEN_SUMS)))
            if not is_alone:
                shares = shares[: max(int(np.searchsorted(shares.cumsum(), 1 / self.stiffness)), 1)]
            drawn = np.random.default_rng([seed, self.heard]).integers(self.count, size=len(shares))
            gain, told = self.count, self.price.copy()
        own = drawn - self.first_vehicle
        is_own = (own >= 0) & (own < len(self.vehicles))
        signal = Signal(told, self.smoothing, self.vehicles.no_congestion)
        change = _hear(
            self.vehicles.fleet,
            signal,
            self.vehicles.plan(),
            own[is_own],
            shares[is_own],
            self.first_price,
            2 * self.quadratic,
            float(gain),
            is_alone or self.rule == "tracked",
        )
        self.price = self.price + self.total(change)
        self.heard += len(drawn)
        return len(drawn)

    def _shares(self, heard: Ints) -> Floats:
        """a_k / 2: the share of the way to the price that one vehicle's answer suggests."""
        if self.rule == "constant":
            return np.full(len(heard), 1 / (2 * self.count * self.stiffness**2))
        return 1 / (4 * self.stiffness + heard)

    def _iterations_to_ball(self) -> float:
        return 2 * math.log(1 / FORGOTTEN) / float(self._shares(np.arange(1))[0])


@compiled
def _hear(
    fleet: Fleet,
    signal: Signal,
    plan: Plan,
    vehicles: Ints,
    shares: Floats,
    first_price: Floats,
    rise: Floats,
    gain: float,
    moves_price: bool,
) -> Floats:
    """Hear these vehicles in turn and return the change of price. A share of 0 is the tracked rule."""
    change, load_kw = np.zeros(len(rise)), np.zeros((2, len(rise)))
    for turn, share in enumerate(shares[: len(vehicles)]):
        respond(fleet, signal, plan, vehicles[turn : turn + 1], load_kw, signal.congestion)
        for step in range(len(rise)):
            if share:
                own = share * (first_price[step] + rise[step] * gain * load_kw[0, step] - signal.price[step])
                signal.price[step] += own * moves_price
            else:
                own = rise[step] * (load_kw[0, step] - load_kw[1, step])
                signal.price[step] += own * gain
            change[step] += own
            load_kw[0, step] = load_kw[1, step] = 0.0
    return change
