"""From a stack of weights to answers in the target's own units."""
