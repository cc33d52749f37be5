"""The speed and memory targets of the load-shaping methods, each beside its measured figure.

    python scripts/benchmark_shaping.py [--only small|clarabel|untenable] [--vehicles N]

Exits with 1 if a target is missed. The last case writes about 2 GB of temporary files.
"""

import argparse
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import psutil

from evmpi.methods.driver import run
from evmpi.model.scenario import Scenario
from evmpi.model.settings import Settings
from evmpi.studies.valley import valley

Row = tuple[str, str, str, bool]  # what, target, measured, met
EVMPI = [sys.executable, "-m", "evmpi"]
TOLERANCE = 1e-6


def warm_seconds(scenario: Scenario, step_rule: str, repeats: int) -> tuple[float, int]:
    """The median time to a proven 1e-6, and the iterations."""
    settings = Settings(method="frank-wolfe", step_rule=step_rule, tolerance=TOLERANCE)
    results = [run(scenario, settings) for _ in range(repeats + 1)][1:]
    assert all(result.gap <= TOLERANCE for result in results)
    return statistics.median(result.solve_seconds for result in results), results[0].iterations


def small() -> Iterator[Row]:
    for rule in ("corrective", "paper"):
        seconds, iterations = warm_seconds(valley(vehicles=59), rule, repeats=21)
        measured = f"{seconds:.4f} s, {iterations} iterations"
        yield f"frank-wolfe ({rule}), 59 vehicles, to 1e-6", "0.02 s", measured, seconds <= 0.02
    seconds, iterations = warm_seconds(valley(vehicles=59), "line-search", repeats=5)
    yield "frank-wolfe (line-search), the same", "none", f"{seconds:.4f} s, {iterations} iterations", True


def against_clarabel() -> Iterator[Row]:
    scenario = valley(vehicles=10_000)
    central = run(scenario, Settings(method="central", tolerance=TOLERANCE))
    assert central.gap <= TOLERANCE
    for rule in ("corrective", "paper"):
        seconds, _ = warm_seconds(scenario, rule, repeats=5)
        ratio = central.solve_seconds / seconds
        measured = f"{ratio:.0f} times: {seconds:.3f} s against {central.solve_seconds:.1f} s"
        yield f"frank-wolfe ({rule}) against Clarabel, 10,000 vehicles", "100 times", measured, ratio >= 100


def untenable(vehicles: int) -> Iterator[Row]:
    """From the scenario's files to the result's, with the memory of all processes together."""
    with tempfile.TemporaryDirectory() as folder:
        scenario, out = Path(folder, "duck"), Path(folder, "result.h5")
        generate = ["generate", "duck", "--vehicles", str(vehicles), "--seed", "0", "--out", scenario]
        subprocess.run([*EVMPI, *generate], check=True, stdout=subprocess.DEVNULL)
        solve = [
            "solve",
            scenario,
            "--out",
            out,
            "--method",
            "dual-ascent",
            "--ranks",
            "2",
            "--tolerance",
            "1e-3",
        ]
        began, peak_gb = time.perf_counter(), 0.0
        with psutil.Popen([*EVMPI, *solve], stdout=subprocess.DEVNULL) as job:
            while job.poll() is None:
                with contextlib.suppress(psutil.Error):
                    family = [job, *job.children(recursive=True)]
                    peak_gb = max(peak_gb, sum(process.memory_info().rss for process in family) / 1e9)
                time.sleep(0.05)
        seconds = time.perf_counter() - began
        with h5py.File(out) as file:
            facts = dict(file.attrs)
    gap, what = 1 - facts["lower_bound"] / facts["cost"], f"dual-ascent, {vehicles:,} vehicles, 2 ranks"
    yield f"{what}: gap", "1e-3", f"{gap:.1e}, {facts['iterations']} iterations", gap <= 1e-3
    measured = f"{seconds:.0f} s, {facts['solve_seconds']:.0f} s of it solving"
    yield f"{what}: time with files", "180 s", measured, seconds <= 180
    yield f"{what}: memory", "8 GB", f"{peak_gb:.1f} GB", peak_gb <= 8


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=("small", "clarabel", "untenable"))
    parser.add_argument("--vehicles", type=int, default=1_500_000, help="in the last case")
    arguments = parser.parse_args()
    cases = {"small": small(), "clarabel": against_clarabel(), "untenable": untenable(arguments.vehicles)}
    all_met = True
    for name, rows in cases.items():
        for what, target, measured, met in rows if arguments.only in (None, name) else ():
            print(f"{what:<60} target {target:<10} {measured}{'' if met else '  MISSED'}", flush=True)
            all_met &= met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
