"""The report's heat maps, of stations and of feeders over time."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from evmpi.model.columns import Floats, Texts
from evmpi.report.style import label
from evmpi.report.view import View

MOST_PANELS = 6  # more feeders than this get a map
_NAMED_ROWS = 40
_MAP_ROWS, _MAP_COLUMNS = 1_200, 1_440


def feeder_map(view: View, figure: Figure) -> str | None:
    feeders = view.scenario.feeders
    if len(feeders) <= MOST_PANELS:
        return None
    _heat_map(
        view, figure, 100 * view.feeder_use, feeders.id, "feeder", "% of the limit", Normalize(0, 100), "OrRd"
    )
    return "Every feeder's worst draw as a share of its limit."


def station_map(view: View, figure: Figure) -> str | None:
    stations, online = view.result.scenario.stations, view.result.online
    draw_kw = np.full((len(stations), len(view.step_hours)), np.nan)
    draw_kw[online] = view.profiles.expected_kw
    order = np.argsort(stations.feeder, kind="stable")
    peaks_kw = np.abs(view.profiles.expected_kw).max(axis=1)
    peaks_kw = peaks_kw[peaks_kw > 1e-6]
    # A few fast chargers must not pale all the rest.
    top_kw = float(np.quantile(peaks_kw, 0.9, method="higher")) if len(peaks_kw) else 1.0
    discharges = bool((view.profiles.expected_kw < -1e-3 * top_kw).any())
    scale = Normalize(-top_kw if discharges else 0.0, top_kw)
    _heat_map(
        view,
        figure,
        draw_kw[order],
        stations.id[order],
        "station",
        "kW",
        scale,
        "RdBu" if discharges else "Blues",
    )
    return (
        "Each station's expected draw"
        + (", feeder by feeder." if len(view.scenario.feeders) > 1 else ".")
        + (" Dropped stations are grey." if not online.all() else "")
        + (f" Neighbours are averaged into {_MAP_ROWS:,} rows." if len(stations) > _MAP_ROWS else "")
    )


def _heat_map(
    view: View,
    figure: Figure,
    rows: Floats,
    names: Texts,
    noun: str,
    unit: str,
    scale: Normalize,
    colours: str,
) -> None:
    """An image of bounded size, however many rows and steps there are."""
    figure.set_figheight(float(np.clip(1.0 + 0.16 * len(rows), 1.8, 6.5)))
    axes, count = figure.subplots(), len(rows)
    middles = view.edges[0] + (np.arange(_MAP_COLUMNS) + 0.5) / _MAP_COLUMNS * np.ptp(view.edges)
    if count > _MAP_ROWS:
        firsts = np.arange(_MAP_ROWS) * count // _MAP_ROWS
        known = np.add.reduceat(~np.isnan(rows), firsts, dtype=float)
        rows = np.add.reduceat(np.nan_to_num(rows), firsts) / np.where(known > 0, known, np.nan)
    image = axes.imshow(
        rows[:, np.searchsorted(view.edges, middles) - 1],
        aspect="auto",
        cmap=colours,
        norm=scale,
        extent=(view.edges[0], view.edges[-1], count - 0.5, -0.5),
        interpolation="nearest" if count < 300 else "antialiased",
    )
    image.set_cmap(image.get_cmap().with_extremes(bad="#b8bdc4"))
    ticks = np.arange(count) if count <= _NAMED_ROWS else np.linspace(0, count - 1, 13).astype(int)
    axes.set_yticks(ticks, [label(name) for name in names[ticks]], fontsize=7.5)
    axes.set_ylabel(f"{count:,} {noun}s" if count > _NAMED_ROWS else noun)
    axes.grid(False)
    view.time_axis(axes)
    beyond = "max" if np.nanmax(rows, initial=0) > 1.001 * (scale.vmax or 0) else "neither"
    figure.colorbar(
        image, ax=axes, label=unit, pad=0.015, fraction=0.03, aspect=5 * figure.get_figheight(), extend=beyond
    )
