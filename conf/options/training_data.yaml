# @package data
# Data
path: null         # a CSV, TSV, Excel, Parquet or .rds file; by default the paper's simulation
target: null       # the column to predict
features: null     # a list such as [a,b]; by default all columns but dates and identifiers
categorical: null  # columns to read as categories although they look like numbers
groups: null       # a column of labels; a group is never split between training and validation
fold: null         # a column of your own folds for cv, and never a feature
