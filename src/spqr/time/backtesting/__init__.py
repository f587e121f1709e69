"""Refitting a model at origins in the past, and scoring what it would have forecast."""
