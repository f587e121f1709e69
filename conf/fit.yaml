# Fit a model, and write model.spqr, result.json, checkpoints and TensorBoard events.
#
#   spqr fit data.path=houses.csv data.target=price model=adaptive out=run
#   spqr fit data.path=audem.csv data.target=dem 'data.features=[doy,tod,temp,dow]' method=mle
#   spqr fit -m method=mcmc method.prior=gp,ard,gsm out=priors
#   spqr fit experiment=grid/best.yaml
#
# A fit that was stopped resumes when it is run again with the same out.
defaults:
  - options: [training_data, weight, format, simulation, model, training, prior, sampler, trainer, seed, run]
  - _self_
  - plumbing
  - model: spqr
  - method: null
  - trainer: cpu
  - launcher: null
  - experiment: null
