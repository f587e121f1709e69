# @package method
# Training, for method=mle and method=map
lr: null              # Adam's learning rate (0.01)
epochs: null          # at most this many (200)
batch_size: null      # rows per step, over all devices (128)
valid_fraction: null  # rows that fit holds out for early stopping (0.2)
patience: null        # epochs without improvement before stopping (10)
averaging: null       # the rate of the running average of the weights, for model=adaptive
