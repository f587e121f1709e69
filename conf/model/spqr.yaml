name: spqr
