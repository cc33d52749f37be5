"""One session's rates as periods of equal rate. Energy is counted in rates times hours."""

import numpy as np

from evmpi.model.columns import Floats, Ints

_MOST_RUNS = 300  # the dynamic program is quadratic in them
_SHAPE_WEIGHT = 0.05  # keeping the schedule's shape matters, but much less than keeping its energy


def period_starts(rates: Ints) -> Ints:
    """Where each run of equal rates starts."""
    return np.flatnonzero(np.diff(rates, prepend=-1))


def refilled_levels(
    levels: list[int], ceilings: list[int], hours: list[float], least: int, lost: float, excess: float
) -> list[int]:
    """Raise levels, which come cheapest first, by `lost` in all. `excess` more is allowed if it must be."""
    for k, length in enumerate(hours):
        level = min(ceilings[k], levels[k] + int(lost / length + 1e-9))
        if level >= least:
            lost -= (level - levels[k]) * length
            levels[k] = level
    if lost < max(hours):
        return levels
    # What is left is too little for a step at the minimum. Switch one on, and lower dearer ones to pay.
    lendable = sum((level - least) * length for level, length in zip(levels, hours, strict=True) if level)
    for k, length in enumerate(hours):
        if (
            not levels[k]
            and least <= ceilings[k]
            and 0 < (owed := least * length - lost) <= lendable + excess
        ):
            levels[k] = least
            for other in reversed(range(len(levels))):
                lent = min(max(levels[other] - least, 0), max(int(np.ceil(owed / hours[other])), 0))
                levels[other] -= lent
                owed -= lent * hours[other]
            break
    return levels


def merged(rates: Ints, ceilings: Ints, hours: Floats, least: int, most: int) -> Ints:
    """Rates with at most so many periods, each at its mean rate or its lowest ceiling, whichever is less.

    With the rates as their own ceilings, nothing is raised.
    """
    starts = period_starts(rates)
    if len(starts) > _MOST_RUNS:  # keep the largest jumps
        jumps = np.abs(rates[starts[1:]] - rates[starts[1:] - 1])
        starts = np.append(
            0, np.sort(starts[1:][np.argsort(-jumps, kind="stable")[: max(most, _MOST_RUNS) - 1]])
        )
    if len(starts) > most:
        starts = starts[_best_cuts(rates, ceilings, hours, starts, least, most)]
    means = np.add.reduceat(rates * hours, starts) / np.add.reduceat(hours, starts)
    levels = _level(means, np.minimum.reduceat(ceilings, starts), least).astype(np.int64)
    return np.repeat(levels, np.diff(starts, append=len(rates)))


def _level(mean: Floats, ceiling: Ints, least: int) -> Floats:
    level = np.minimum(np.floor(mean + 1e-7), ceiling)
    return np.where(level >= least, level, 0.0)


def _best_cuts(rates: Ints, ceilings: Ints, hours: Floats, starts: Ints, least: int, most: int) -> list[int]:
    """Which of `starts` to keep so as to lose the least energy: a dynamic program over the runs."""
    count = len(starts)
    ahead = np.arange(count) >= np.arange(count)[:, None]  # matrices are by a period's first and last run

    def spanned(values: Floats) -> Floats:
        sums = np.append(0.0, np.cumsum(np.add.reduceat(values, starts)))
        return np.where(ahead, sums[1:] - sums[:-1, None], 1.0)

    length, energy, squares = spanned(hours), spanned(rates * hours), spanned(rates * hours * rates)
    lowest = np.minimum.reduceat(ceilings, starts)
    level = _level(
        energy / length, np.minimum.accumulate(np.where(ahead, lowest, lowest.max()), axis=1), least
    )
    misfit = squares - 2 * level * energy + level**2 * length
    loss = np.where(ahead, energy - level * length + _SHAPE_WEIGHT * misfit / rates.max(), np.inf)
    best, choices = np.append(0.0, np.full(count, np.inf)), []
    for _ in range(most):
        totals = best[:-1, None] + loss
        choices.append(totals.argmin(axis=0))
        best = np.append(0.0, totals.min(axis=0))
    firsts = [count]
    while firsts[-1]:
        firsts.append(int(choices.pop()[firsts[-1] - 1]))
    return firsts[:0:-1]
