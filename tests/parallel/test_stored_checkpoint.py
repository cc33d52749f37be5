"""A checkpoint of format 1, written after 20 rounds on two ranks, must resume in every later release."""

import shutil
from pathlib import Path

from support import run_evmpi

import evmpi


def test_a_stored_checkpoint_resumes(tmp_path):
    stored = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "stored")
    out = tmp_path / "result.h5"
    job = run_evmpi("solve", stored / "scenario", "--resume", stored / "checkpoint", "--out", out)
    assert "resuming at iteration 20" in job.stderr
    result = evmpi.load_result(out)
    assert evmpi.check(result) == []
    # The stored iterates were taken up: a cold first round is much further from agreement.
    assert result.history.primal_residual[20] < 0.2 * result.history.primal_residual[0]
