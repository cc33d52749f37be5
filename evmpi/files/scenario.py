"""Scenario folders."""

import csv
import tomllib
from pathlib import Path

from evmpi.files.build import build_scenario
from evmpi.files.scenario_writer import save_scenario
from evmpi.model.scenario import Scenario

__all__ = ["load_scenario", "save_scenario"]


def load_scenario(path: str | Path) -> Scenario:
    path = Path(path) / "scenario.toml" if Path(path).is_dir() else Path(path)
    parts = tomllib.loads(path.read_text())
    parts.pop("format")
    for name in ("stations", "sessions", "vehicles", "meters", "feeders", "reserve_groups", "series"):
        if (file := path.with_name(f"{name}.csv")).exists():
            rows = csv.reader(file.read_text().splitlines())
            parts[name] = {column[0]: column[1:] for column in zip(*rows, strict=True)}
    return build_scenario(**parts)
