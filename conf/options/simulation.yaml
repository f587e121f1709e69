# @package simulation
# Without data.path: the paper's simulation, with features x1, x2, x3 and target y
rows: 1000  # how many
seed: null  # by default 0 for fit and cv, 2 for calibrate and 1 otherwise, so that rows are new
