"""The scikit-learn front over training and MCMC."""
