# @package _global_
# With -m, run a job on each core; hydra.launcher.n_jobs=4 sets how many.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    batch_size: 1
