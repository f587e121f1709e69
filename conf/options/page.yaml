# @package _global_
tau: [0.1,0.5,0.9]  # the quantile levels to explain
