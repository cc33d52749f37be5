"""The distribution grid of a scenario."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """A radial feeder with its loads, generators and limits."""
