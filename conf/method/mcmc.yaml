# Posterior draws, which give credible bands.
name: mcmc
