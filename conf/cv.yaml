# Cross-validate, and write result.json. With -m, rank a grid in leaderboard.csv and best.yaml.
#
#   spqr cv data.path=houses.csv data.target=price cv.folds=10
#   spqr cv -m model.n_knots=10,15,20 'model.hidden=[10,10],[15,15]' method.lr=0.01,0.05 out=grid
#   spqr fit experiment=grid/best.yaml
#
# A sweep that is run again with the same out skips the jobs that finished.
defaults:
  - options: [training_data, weight, format, simulation, folds, model, training, prior, trainer, seed, run]
  - _self_
  - plumbing
  - model: spqr
  - method: null
  - trainer: cpu
  - launcher: null
  - experiment: null
