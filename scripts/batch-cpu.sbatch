#!/bin/bash
# A study on CPU nodes, as one Slurm job array:
#
#   sbatch scripts/batch-cpu.sbatch study.toml
#
# `jaxeco batch run --on slurm` needs no script. Start from this one if your site wants a script of
# its own, or to port it to another scheduler. If tasks die or run out of time, submit it again:
# only the missing chunks are run. The last task to finish merges the result.

#SBATCH --job-name=jaxeco
# One task for each share. Keep the numbers consecutive, from 0 or from 1.
#SBATCH --array=0-15
# A task starts one worker for each of its cores, and uses no others.
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
# Take these two from `jaxeco batch plan`: its memory times the cores of a task, and its time
# divided by the cores of all tasks.
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --output=jaxeco-%A_%a.log
##SBATCH --partition=compute
##SBATCH --account=my-project

set -eo pipefail
study=${1:?give the study file}

# Whatever puts jaxeco on the PATH, if it is not there when you submit:
# module load python
# source "$HOME/jaxeco/.venv/bin/activate"

exec jaxeco batch run --task "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" -- "$study"
