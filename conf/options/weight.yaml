# @package data
weight: null  # a column of row weights
