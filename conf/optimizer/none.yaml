# The estimator's own.
