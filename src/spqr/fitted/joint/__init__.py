"""Several targets, or a time and its cause, as a chain of fitted models."""
