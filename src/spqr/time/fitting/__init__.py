"""What trial forecasts within the training rows decide for a model with `time`."""
