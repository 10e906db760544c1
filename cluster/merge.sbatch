#!/usr/bin/env bash
#SBATCH --job-name=bigridge-merge
# The last job of `bigridge array-job`.
python=$1 shards=$2 folder=$3 missing=()
for ((index = 0; index < shards; index++)); do
  [[ -e $folder/shard-$index ]] || missing+=("$index")
done
if ((${#missing[@]})); then
  echo "Error: ${#missing[@]} of $shards shards did not finish, such as: ${missing[*]:0:12}." \
    "Their logs are in $folder/logs. If they ran out of time, run the same array-job command" \
    "again: they go on from their checkpoints." >&2
  exit 1
fi
exec "$python" -P -m bigridge merge "$folder"/shard-* --out "$folder/summary" --overwrite
