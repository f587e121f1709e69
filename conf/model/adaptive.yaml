# Accurate without tuning, and the one for your own data: spqr.AdaptiveSPQR.
name: adaptive
