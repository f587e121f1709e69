"""The `spqr` command: Hydra composes the settings, and the Python interface does the work."""
