# Write predictions.csv: the mean and quantiles of each row, in order.
#
#   spqr predict fitted=run/model.spqr data.path=new.csv 'tau=[0.1,0.5,0.9]' 'keep=[id]' out=pred
defaults:
  - options: [fitted, predictions, new_data, format, simulation, run]
  - _self_
