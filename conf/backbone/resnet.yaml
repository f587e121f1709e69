_target_: spqr.backbones.ResNet
_partial_: true
width: 128
blocks: 2
dropout: 0.1
