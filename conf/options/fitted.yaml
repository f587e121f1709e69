# @package _global_
# The model and the question
fitted: ???  # the model.spqr that fit wrote
