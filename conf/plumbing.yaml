# The command makes its own folders and prints its own messages, so Hydra does neither.
defaults:
  - _self_
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

hydra:
  output_subdir: null
  sweep:
    subdir: .
