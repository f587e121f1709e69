# @package model
# The model. In (brackets) are the defaults of model=spqr; model=adaptive has its own
n_knots: null     # basis functions, at least 5 (10)
hidden: null      # units in each hidden layer ([10])
activation: null  # tanh, relu, sigmoid or silu (tanh)
normalize: null   # scale the features and the target (true)
y_range: null     # the support, such as [0,100] or [0,null]
members: null     # networks in the ensemble (1)
dropout: null     # the rate after the first hidden layer, and after later ones ([0,0])
batchnorm: null   # normalise each hidden layer's batches (false)
embedding: null   # cosine terms beside each numeric feature, for model=adaptive
