#!/usr/bin/env bash
#SBATCH --job-name=bigridge-shard
# One task of `bigridge array-job`. Paths and options come as arguments, never as code.
set -euo pipefail
python=$1 shards=$2 folder=$3 index=$SLURM_ARRAY_TASK_ID
shift 3
[[ -e $folder/shard-$index ]] && exit
exec "$python" -P -m bigridge summarize --shard "$index/$shards" \
  --checkpoint "$folder/checkpoint-$index" --out "$folder/shard-$index" "$@"
