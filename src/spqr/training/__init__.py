"""MLE and MAP on Lightning."""
