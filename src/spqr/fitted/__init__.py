"""An encoding plus a stack of weights: prediction, summaries and the model file."""
