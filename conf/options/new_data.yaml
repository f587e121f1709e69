# @package data
# Data
path: null      # a CSV, TSV, Excel, Parquet or .rds file; by default the paper's simulation
features: null  # the columns in order, if the model was fitted in Python on an array
