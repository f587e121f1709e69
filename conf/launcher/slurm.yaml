# @package _global_
# With -m, submit a Slurm array; hydra.launcher.partition=... and so on place it.
defaults:
  - override /hydra/launcher: submitit_slurm

trainer:
  n_jobs: 1

hydra:
  launcher:
    cpus_per_task: ${trainer.n_jobs}
    mem_gb: 4
    timeout_min: 240
    # A job that runs out of time is queued again, and resumes from its checkpoint.
    max_num_timeout: 3
