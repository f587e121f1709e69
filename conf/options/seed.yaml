# @package _global_
# Randomness
seed: 0  # of the fit; null draws a new one
