# Workers as Grid Engine jobs: bigridge fit X Y --cluster sge.yaml --workers 8
# Add --dry-run to see the job script. The keys are the arguments of dask-jobqueue's SGECluster.
sge:
  cores: 8                 # for each job
  memory: 32GB             # for each job; a pass uses half of a worker's share
  processes: 1             # workers in each job; for LZF or Blosc HDF5, one for each core
  walltime: "04:00:00"     # workers retire after 80 to 90% of it, and are replaced
  resource-spec: h_vmem=4G # Grid Engine counts memory for each slot
  job-extra-directives:
    - -pe smp 8            # your site's name for cores on one node
  # queue: all.q
  log-directory: bigridge-logs  # must be shared: the temporary TLS keys go here too
  # interface: ib0         # the network on which compute nodes reach this machine
  # job-script-prologue:
  #   - module load python
