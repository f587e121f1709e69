_target_: spqr.backbones.MLP
_partial_: true
hidden: [128, 128]
dropout: 0.0
