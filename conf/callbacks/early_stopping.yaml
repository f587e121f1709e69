early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: valid/nll
  min_delta: 0.001
  patience: 5
