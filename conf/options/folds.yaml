# @package cv
# Folds
folds: 5           # how many
stratified: false  # give each fold its share of every range of the target
seed: 0            # of the folds alone, so that all jobs of a sweep share them
