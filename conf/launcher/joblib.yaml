# @package _global_
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    batch_size: 1
