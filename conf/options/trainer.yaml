# @package trainer
# Hardware
accelerator: null  # cpu, gpu or auto (cpu)
devices: null      # how many train together on this machine (1)
n_jobs: null       # CPU cores; by default one for training, and all for MCMC's chains
