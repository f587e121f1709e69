# @package _global_
defaults:
  - override /hydra/launcher: submitit_slurm

trainer:
  n_jobs: 1

hydra:
  launcher:
    mem_gb: 4
    timeout_min: 240
    # A job that runs out of time is queued again, and resumes from its checkpoint.
    max_num_timeout: 3
