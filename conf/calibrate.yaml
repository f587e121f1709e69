# Write a model.spqr whose intervals are split-conformal, from rows that the fit never saw.
#
#   spqr calibrate fitted=run/model.spqr data.path=held_out.csv out=calibrated
#   spqr predict fitted=calibrated/model.spqr data.path=new.csv coverage=0.9
defaults:
  - options: [fitted, new_data, target, format, simulation, run]
  - _self_
