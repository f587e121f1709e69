"""Hydra configuration of the `spqr` command; installed as `spqr.conf`."""
