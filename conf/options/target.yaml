# @package data
target: null  # the column of true values; by default named as in training
