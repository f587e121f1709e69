"""Files in, typed columns out: the one input path of every verb."""
