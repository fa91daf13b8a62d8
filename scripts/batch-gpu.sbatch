#!/bin/bash
# A study on GPU nodes, as one Slurm job array with a card for each task:
#
#   sbatch scripts/batch-gpu.sbatch study.toml
#
# Install jaxeco with its `cuda` extra. Put device = "gpu" in the study's [options], so that a task
# which finds no card stops and says so, and does not fall back to its CPU. A card needs chunks of
# a million members or more to be kept busy. Submit the script again to run what is missing.
#
# This script has not been run on a GPU.

#SBATCH --job-name=jaxeco
# One task for each share. Keep the numbers consecutive, from 0 or from 1.
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --gres=gpu:1
# The host makes the members, verifies attractors and compresses the chunks.
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=01:00:00
#SBATCH --output=jaxeco-%A_%a.log
##SBATCH --partition=gpu
##SBATCH --account=my-project

set -eo pipefail
study=${1:?give the study file}

# Whatever puts jaxeco on the PATH, if it is not there when you submit:
# module load python
# source "$HOME/jaxeco/.venv/bin/activate"

# One process drives the cards that Slurm lets the task see.
exec jaxeco batch run --workers 1 --task "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" -- "$study"
