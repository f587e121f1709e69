# The command makes its own folders and prints its own messages, so Hydra does neither.
defaults:
  - _self_
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none

hydra:
  output_subdir: null
  sweep:
    subdir: .

# The folder of the run, or of a sweep's job, for loggers and callbacks to write to.
paths:
  output_dir: ${hydra:runtime.output_dir}
