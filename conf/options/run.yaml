# @package _global_
# Output
out: null      # the folder to write to; by default a new one under outputs/
verbose: true  # describe the data, and show progress
