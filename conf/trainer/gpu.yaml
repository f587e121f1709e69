# One CUDA GPU.
accelerator: gpu
devices: 1
