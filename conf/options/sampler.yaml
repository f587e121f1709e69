# @package method
# Sampling, for method=mcmc
algorithm: null         # nuts or hmc (nuts)
iterations: null        # per chain, with the warm-up (2000)
warmup: null            # iterations that adapt and are discarded (500)
thin: null              # keep one draw in this many (1)
chains: null            # how many (4)
step_size: null         # a fixed step, which turns off all adaptation
metric: null            # unit, diag or dense (diag)
target_accept: null     # the mean acceptance probability to adapt to (0.9)
max_tree_depth: null    # of NUTS (6)
integration_time: null  # of HMC (1)
engine: null            # compiled, pyro or auto (auto)
