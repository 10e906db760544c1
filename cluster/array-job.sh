#!/usr/bin/env bash
# Summarise as a Slurm array job, then merge. No process connects to any other.
#
#   cluster/array-job.sh SHARDS FOLDER X Y [options of `bigridge summarize`...]
#
# The summary appears as FOLDER/summary, and the merge job's id is printed. If tasks run out of
# time, run the same command again: finished shards are kept, and the others resume.
#
# Ask for resources with SBATCH_OPTIONS, such as "--partition=long --mem=32G --cpus-per-task=8".
set -euo pipefail
[[ $# -ge 3 && $1 =~ ^[1-9][0-9]*$ ]] || { echo "usage: $0 SHARDS FOLDER X [Y] [OPTION...]" >&2; exit 2; }
shards=$1 folder=$2
shift 2
mkdir -p -- "$folder/logs"
read -ra resources <<<"${SBATCH_OPTIONS:-}"
bigridge=$(command -v bigridge)

# The job scripts are fixed text: paths and options reach them as arguments, never as code.
array=$(sbatch --parsable --job-name=bigridge-shard --array="0-$((shards - 1))" \
  --output="$folder/logs/shard-%a.log" "${resources[@]}" \
  /dev/stdin "$bigridge" "$shards" "$folder" "$@" <<'SHARD'
#!/usr/bin/env bash
set -euo pipefail
bigridge=$1 shards=$2 folder=$3 index=$SLURM_ARRAY_TASK_ID
shift 3
[[ -e $folder/shard-$index ]] && exit
exec "$bigridge" summarize "$@" --shard "$index/$shards" \
  --checkpoint "$folder/checkpoint-$index" --out "$folder/shard-$index"
SHARD
)

# It runs however the shards end, so that its log names any that are missing.
sbatch --parsable --job-name=bigridge-merge --dependency="afterany:${array%%;*}" \
  --output="$folder/logs/merge.log" "${resources[@]}" /dev/stdin "$bigridge" "$folder" <<'MERGE'
#!/usr/bin/env bash
exec "$1" merge "$2"/shard-* --out "$2/summary" --overwrite
MERGE
