# @package _global_
tau: [0.1,0.5,0.9]  # quantile levels, which give the columns q0.1, q0.5, ...
coverage: null      # such as 0.9, to add the interval's columns lower and upper
keep: null          # columns to carry over, such as [id]
