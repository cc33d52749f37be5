"""A team whose sums travel along a tree, so that a rank talks only to its parent and its children."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from evmpi.model.columns import Floats, Ints
from evmpi.parallel.block import Block, Parts
from evmpi.parallel.team import Team


class TreeTeam(Team):
    def __init__(self, team: Team, parent: Ints) -> None:
        """`parent` is by rank. Rank 0 is the root."""
        self._team, self.rank, self.size = team, team.rank, team.size
        self._parent = int(parent[self.rank])
        self._children = [rank for rank in range(1, self.size) if parent[rank] == self.rank]

    def sum(self, values: Floats) -> Floats:
        return self._reduce(values, np.add)

    def max(self, values: Floats) -> Floats:
        return self._reduce(values, np.maximum)

    def exchange(self, outgoing: Mapping[int, Floats], incoming: Mapping[int, Floats]) -> None:
        self._team.exchange(outgoing, incoming)

    def _reduce(self, values: Floats, join: np.ufunc) -> Floats:
        total = np.array(values, dtype=np.float64)
        parts = {child: np.empty(total.shape) for child in self._children}
        self.exchange({}, parts)
        for part in parts.values():
            join(total, part, out=total)
        if self.rank:
            self.exchange({self._parent: total.copy()}, {self._parent: total})
        self.exchange(dict.fromkeys(self._children, total), {})
        return total


def along_tree(block: Block, launched_parent: Ints) -> Block:
    """The block with its fleet-wide sums on a tree. A rank that stands in for others takes their children."""
    first_role = np.searchsorted(block.heir, np.arange(block.team.size))
    team = TreeTeam(block.team, block.heir[launched_parent[first_role]])

    def totals(parts: Parts) -> list[Floats]:
        assert all(groups.kind == "fleet" for groups, _ in parts)
        return [team.sum(part) for _, part in parts]

    return replace(block, team=team, totals=totals)
