# Small jobs for the one-node Slurm that cluster/with-slurm starts. Everything stays on loopback.
slurm:
  cores: 1
  memory: 2GB
  walltime: "00:20:00"
  scheduler-options:
    host: 127.0.0.1
  worker-extra-args: [--host, 127.0.0.1]
