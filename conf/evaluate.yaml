# Score a model on rows whose targets are known, and write result.json.
#
#   spqr evaluate fitted=run/model.spqr data.path=test.csv out=eval
defaults:
  - options: [fitted, scores, new_data, target, weight, format, simulation, run]
  - _self_
