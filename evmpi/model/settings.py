"""How to solve."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Settings:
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
