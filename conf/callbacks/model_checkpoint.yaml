model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  dirpath: ${paths.output_dir}/epochs
  monitor: valid/nll
  save_top_k: 3
