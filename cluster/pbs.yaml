# Workers as PBS Pro or Torque jobs: bigridge fit X Y --cluster pbs.yaml --workers 8
# Add --dry-run to see the job script. The keys are the arguments of dask-jobqueue's PBSCluster.
pbs:
  cores: 8                 # for each job
  memory: 32GB             # for each job; a pass uses half of a worker's share
  processes: 1             # workers in each job; for LZF or Blosc HDF5, one for each core
  walltime: "04:00:00"     # workers retire after 80 to 90% of it, and are replaced
  resource-spec: select=1:ncpus=8:mem=32GB  # Torque: nodes=1:ppn=8,mem=32gb
  # queue: workq
  # account: my-project
  log-directory: bigridge-logs  # must be shared: the temporary TLS keys go here too
  # interface: ib0         # the network on which compute nodes reach this machine
  # job-script-prologue:
  #   - module load python
