# Workers as Slurm jobs: bigridge fit X Y --cluster slurm.yaml --workers 8
# Add --dry-run to see the job script. The keys are the arguments of dask-jobqueue's SLURMCluster.
slurm:
  cores: 8                 # for each job
  memory: 32GB             # for each job; a pass uses half of a worker's share
  processes: 1             # workers in each job; for LZF or Blosc HDF5, one for each core
  walltime: "04:00:00"     # workers retire after 80 to 90% of it, and are replaced
  # queue: normal          # the partition
  # account: my-project
  # job-extra-directives:
  #   - --constraint=avx2
  log-directory: bigridge-logs  # must be shared: the temporary TLS keys go here too
  # interface: ib0         # the network on which compute nodes reach this machine
  # job-script-prologue:
  #   - module load python
