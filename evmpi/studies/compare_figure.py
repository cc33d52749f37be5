"""The figure of a comparison: the load curves, what each costs, and how the methods got there."""

from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from evmpi.model.columns import Floats
from evmpi.model.scenario import SECONDS_PER_HOUR, Scenario
from evmpi.report.style import COLOURS, GREY, save_figure, styled_figure
from evmpi.studies.compare import Comparison

SMALLEST_GAP = 1e-12


def draw_loads(
    axes: Axes, scenario: Scenario, loads_kw: dict[str, Floats], styles: list[dict] | None = None
) -> None:
    """Total loads over the shaded base load."""
    edges_h, base_kw = scenario.horizon.edges_s / SECONDS_PER_HOUR, scenario.objective.base_load_kw
    lowest_kw = np.nanmin([base_kw, *loads_kw.values()])
    if base_kw.any():
        floor_kw = lowest_kw - 0.1 * (base_kw.max() - lowest_kw)
        axes.stairs(base_kw, edges_h, baseline=floor_kw, fill=True, color=GREY, alpha=0.25, label="base load")
    for (name, load_kw), style in zip(loads_kw.items(), styles or cycle([{}]), strict=False):
        axes.step(edges_h, np.append(load_kw, load_kw[-1]), where="post", label=name, **style)
    axes.set(xlabel="hours from the start", ylabel="total load (kW)", xlim=(0, edges_h[-1]))


def save_comparison(comparison: Comparison, path: str | Path) -> None:
    entries = comparison.entries
    methods = [entry for entry in entries if entry.status != "baseline"]
    baselines = [entry for entry in entries if entry.status == "baseline"]
    # Methods agree on the curve, so each is drawn thinner than the last.
    widths = np.linspace(4.5, 1.0, len(methods)) if len(methods) > 1 else [2.0] * len(methods)
    styles: list[dict] = [
        {"color": colour, "linewidth": width} for colour, width in zip(cycle(COLOURS), widths)
    ]
    dashes = cycle(["--", ":", "-.", (0, (6, 2))])
    styles += [{"color": colour, "linestyle": next(dashes)} for colour, _ in zip(cycle(COLOURS), baselines)]

    with styled_figure(10.0, 7.0) as figure:
        axes = figure.subplot_mosaic([["load", "load"], ["cost", "gap"]], height_ratios=[3, 2])
        draw_loads(
            axes["load"], comparison.scenario, {entry.name: entry.load_kw for entry in entries}, styles
        )
        axes["load"].set_title("Total load")
        axes["load"].legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))

        costs = np.array([entry.cost for entry in entries])
        above = np.nan_to_num(costs - np.fmin.reduce(costs))
        colours = [style["color"] for style in styles[: len(methods)]] + [GREY] * len(baselines)
        bars = axes["cost"].barh([entry.name for entry in entries], above, color=colours)
        labels = [
            "failed" if np.isnan(cost) else f"{extra:.3g}" for cost, extra in zip(costs, above, strict=True)
        ]
        axes["cost"].bar_label(bars, labels, padding=3)
        axes["cost"].set(title="Cost above the cheapest", xlim=(0, 1.2 * above.max() or 1.0))
        axes["cost"].invert_yaxis()

        for entry, style in zip(methods, styles, strict=False):
            if entry.history:
                history = entry.history
                gap = (history.cost - history.lower_bound) / np.maximum(np.abs(history.cost), SMALLEST_GAP)
                known = np.isfinite(gap)
                axes["gap"].plot(
                    history.iteration[known], gap[known].clip(SMALLEST_GAP), ".-", color=style["color"]
                )
        axes["gap"].set(title="Proven gap, relative to the cost", xlabel="iteration")
        if any(len(line.get_xdata()) for line in axes["gap"].lines):  # type: ignore[arg-type]
            axes["gap"].set(xscale="log", yscale="log")
        else:
            axes["gap"].set_visible(False)
        save_figure(figure, path)
