# @package method
# The prior, for method=map and method=mcmc
prior: null     # gp, ard or gsm (ard)
a_lambda: null  # shape of the local variances' inverse-gamma hyperprior (0.001)
b_lambda: null  # its rate (0.001)
a_sigma: null   # shape of the global variances' hyperprior (0.001)
b_sigma: null   # its rate (0.001)
