"""MLE, MAP and VI on Lightning."""
