#!/usr/bin/env bash
# Summarise as a Slurm array job, then merge. `bigridge array-job --help` says how.
#
#   cluster/array-job.sh SHARDS FOLDER X Y [options of `bigridge summarize`...]
exec bigridge array-job "$@"
