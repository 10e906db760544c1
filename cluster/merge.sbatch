#!/usr/bin/env bash
#SBATCH --job-name=bigridge-merge
# The last job of `bigridge array-job`.
python=$1 folder=$2
exec "$python" -P -m bigridge merge "$folder"/shard-* --out "$folder/summary" --overwrite
