# @package _global_
tau: [0.1,0.5,0.9]  # the quantile levels to explain
held_out: null      # true or false: whether the fit never saw these rows, which the page then says
