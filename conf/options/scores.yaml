# @package _global_
tau: [0.1,0.5,0.9]  # the levels of the pinball losses
coverage: 0.9       # of the interval to check
