"""What `AdaptiveSPQR` decides, in the order in which it does.

1. `dependence`: how many independent rows the table is worth, to which a posterior is tempered.
2. `recipes`: which networks are worth trying on this table.
3. `jobs`: each recipe in full, with the lengths and rates that follow from the table's size.
4. `selection`: every job is trained on the same folds, and the held-out rows choose one.
5. `out_of_fold`: those rows calibrate its width, and score it.
6. `advice`: what they show to be wrong with it, such as `contradictions` of a constraint.

Under `time`, `spqr.time.fitting` first weighs the rows. Before step 4, its trial forecasts choose
the one job to train, and how it goes on past the last row.

`SPQR` has one job, with no width to calibrate, and takes the last three steps for its summary.
docs/benchmarks.md shows what each rule here is worth.
"""
