"""The ranks that solve together, as methods see them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from evmpi.model.columns import Floats


class Team(ABC):
    """Every rank makes the same calls in the same order, and gets the same answer."""

    rank: int
    size: int

    @abstractmethod
    def sum(self, values: Floats) -> Floats: ...

    @abstractmethod
    def max(self, values: Floats) -> Floats: ...

    @abstractmethod
    def exchange(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        """Send `outgoing[rank]` to each of those ranks, and fill `incoming[rank]` from each of these."""


class Alone(Team):
    """One process, with no MPI."""

    rank = 0
    size = 1

    def sum(self, values: Floats) -> Floats:
        return values

    def max(self, values: Floats) -> Floats:
        return values

    def exchange(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        for rank, buffer in incoming.items():
            buffer[...] = outgoing[rank]
