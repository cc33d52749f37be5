"""The speed, memory and size targets of the readers and writers, each beside its measured figure.

    python scripts/benchmark_files.py [--quick]

Exits with 1 if a target is missed. --quick leaves out the case of 1.5 million stations.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from evmpi.files.result import save_result
from evmpi.files.scenario import load_scenario, save_scenario
from evmpi.methods.driver import run
from evmpi.model.result import Result
from evmpi.model.scenario import Scenario
from evmpi.model.schedule import Schedule
from evmpi.model.settings import Settings
from evmpi.studies.market import market
from evmpi.studies.valley import valley

Row = tuple[str, float, float, str]  # what, at most, measured, unit


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def load_alone(folder: Path) -> tuple[float, float]:
    """Seconds and peak GB, in a process that has done nothing else."""
    taken = seconds(lambda: load_scenario(folder))
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return taken, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def round_trip(scenario: Scenario, like: Result, most_seconds: float) -> Iterator[Row]:
    what = f"{len(scenario.sessions):,} sessions at {len(scenario.stations):,} stations"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        yield (
            f"{what}: save the scenario",
            most_seconds,
            seconds(lambda: save_scenario(scenario, folder)),
            "s",
        )
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            taken, peak_gb = fresh.submit(load_alone, folder).result()
        yield f"{what}: load it", most_seconds, taken, "s"
        yield f"{what}: memory to load it", 2.0, peak_gb, "GB"
        power_kw = np.ones((len(scenario.sessions), len(scenario.horizon)))
        result = replace(
            like, scenario=scenario, schedule=Schedule.of_power(power_kw, scenario.sessions.need_kwh)
        )
        yield (
            f"{what}: save a result",
            most_seconds,
            seconds(lambda: save_result(result, folder / "r.h5")),
            "s",
        )


def rows(quick: bool) -> Iterator[Row]:
    from evmpi.report.page import page

    result = run(market(stations=1152, seed=1), Settings(max_iterations=40))
    yield "1,152 stations: the report's size", 5.0, len(page(result, "r.h5").encode()) / 1e6, "MB"
    yield from round_trip(market(stations=11_250, seed=1), result, 1.5)
    if not quick:
        yield from round_trip(valley(vehicles=1_500_000, seed=1), result, 30.0)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true")
    all_met = True
    for what, most, measured, unit in rows(parser.parse_args().quick):
        print(
            f"{what:<66} target {most:g} {unit:<3} {measured:.2f}{'  MISSED' * (measured > most)}", flush=True
        )
        all_met &= measured <= most
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
