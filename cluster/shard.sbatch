#!/usr/bin/env bash
#SBATCH --job-name=bigridge-shard
# One task of `bigridge array-job`. Paths and options come as arguments, never as code.
set -euo pipefail
python=$1 shards=$2 index=$(($3 + SLURM_ARRAY_TASK_ID)) folder=$4
shift 4
[[ -e $folder/shard-$index ]] && exit
exec "$python" -P -m bigridge summarize --shard "$index/$shards" \
  --checkpoint "$folder/checkpoint-$index" --out "$folder/shard-$index" "$@"
