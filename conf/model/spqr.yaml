# The paper's model: spqr.SPQR.
name: spqr
