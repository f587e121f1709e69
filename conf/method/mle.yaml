# Maximum likelihood.
name: mle
