"""What every session does in every step."""

from dataclasses import dataclass, replace

import numpy as np

from evmpi.model.columns import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    power_kw: Floats  # sessions x steps, while plugged in; below 0 where a vehicle discharges
    reserve_kw: Floats
    recovery_kw: Floats
    shortfall_kwh: Floats  # by session
    generation_kw: Floats | None = None  # the grid's generators x steps
    generation_kvar: Floats | None = None

    @classmethod
    def of_power(cls, power_kw: Floats, shortfall_kwh: Floats) -> "Schedule":
        """A schedule that offers no reserve."""
        return cls(
            power_kw=power_kw,
            reserve_kw=np.zeros(power_kw.shape),
            recovery_kw=np.zeros(power_kw.shape),
            shortfall_kwh=shortfall_kwh,
        )

    def take(self, sessions: Ints) -> "Schedule":
        return replace(
            self,
            power_kw=self.power_kw[sessions],
            reserve_kw=self.reserve_kw[sessions],
            recovery_kw=self.recovery_kw[sessions],
            shortfall_kwh=self.shortfall_kwh[sessions],
        )
