# @package _global_
defaults:
  - override /method: mle

data:
  target: dem
  features: [doy, tod, temp, dow]

# The grid's winner in the paper, and its final fit.
model:
  n_knots: 20
  hidden: [15, 15]

method:
  lr: 0.006737947
  batch_size: 128
  epochs: 800
  patience: 50
  valid_fraction: 0.1

cv:
  folds: 10

hydra:
  sweeper:
    params:
      model.n_knots: 10,15,20
      model.hidden: "[10,10],[15,15],[20,20]"
      # e^-3 to e^-5
      method.lr: 0.049787068,0.018315639,0.006737947
