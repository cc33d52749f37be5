"""How to solve."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from evmpi.model.errors import InputError

CHOICES = {
    "station_solver": ("auto", "osqp", "kernel"),
    "stop": ("gap", "residual"),
    "on_failure": ("drop", "adopt"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Raises InputError, listing every value that is out of range."""

    method: str = "admm"
    station_solver: str = "auto"  # auto, osqp or kernel
    tolerance: float | None = None  # relative gap; None is 1e-3, or tighter where the load is flattened
    max_iterations: int | None = None  # None is the method's own limit
    time_limit: float | None = None  # seconds
    stop: str = "gap"  # or "residual", the test of Aravena, Chapin and Ponce
    on_failure: str = "drop"  # or "adopt"
    seed: int = 0  # for everything random: stochastic methods and injected faults
    step_rule: str | None = None  # for methods that offer several; None is the method's default
    semi_distributed: bool = False  # dual-accelerated: each feeder solves for its own vehicles
    packet_loss: float = 0.0  # spds and rpds: the chance that a message is lost

    def __post_init__(self) -> None:
        rules = [
            *((name, getattr(self, name) in words, " or ".join(words)) for name, words in CHOICES.items()),
            (
                "tolerance",
                self.tolerance is None or (_is_within(self.tolerance, 1.0) and self.tolerance > 0),
                "a number above 0 and below 1",
            ),
            (
                "max_iterations",
                self.max_iterations is None or _is_count(self.max_iterations),
                "a whole number, 0 or more",
            ),
            (
                "time_limit",
                self.time_limit is None or _is_within(self.time_limit, math.inf),
                "a number of seconds, 0 or more",
            ),
            ("seed", _is_count(self.seed), "a whole number, 0 or more"),
            ("packet_loss", _is_within(self.packet_loss, 1.0), "at least 0 and below 1"),
        ]
        problems = [
            f"{name.replace('_', '-')} must be {rule}, not {getattr(self, name)!r}"
            for name, holds, rule in rules
            if not holds
        ]
        if problems:
            raise InputError(*problems)


def _is_within(value: object, end: float) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < end


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and 0 <= int(value) < 2**63
