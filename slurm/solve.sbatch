#!/bin/bash
# One solve, with a rank for each task:
#
#   sbatch --ntasks=36 slurm/solve.sbatch SCENARIO RESULT.h5 [flags of evmpi solve]
#
# Submit it with evmpi on PATH. A minute before the time limit it writes a feasible schedule and a
# checkpoint, and exits 3. Submitted again or requeued, it goes on from that checkpoint.
#
#SBATCH --job-name=evmpi-solve
#SBATCH --ntasks=4
#SBATCH --time=00:15:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

scenario=${1:?name a scenario folder}
result=${2:?name the result file}
shift 2
if [[ -e $result.checkpoint/manifest.h5 ]]; then
    set -- "$@" --resume
fi

# With exec, Slurm's warning signal reaches evmpi and not this shell.
exec evmpi solve "$scenario" --out "$result" --ranks "$SLURM_NTASKS" "$@"
