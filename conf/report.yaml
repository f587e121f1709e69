# Write report.html: scores, calibration, importance and effects on one page.
#
#   spqr report fitted=run/model.spqr data.path=test.csv out=rep
defaults:
  - options: [fitted, page, new_data, target, format, simulation, run]
  - _self_
