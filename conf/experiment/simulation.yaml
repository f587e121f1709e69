# @package _global_
method:
  batch_size: 256
  epochs: 500
  iterations: 1000
  warmup: 250
  thin: 2
  chains: 1

cv:
  folds: 5

hydra:
  sweeper:
    params:
      # e^-6 to e^-3
      method.lr: 0.002478752,0.006737947,0.018315639,0.049787068
