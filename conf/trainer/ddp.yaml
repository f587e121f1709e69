# Two GPUs, or two CPU processes where there is no GPU; set trainer.devices for more.
accelerator: auto
devices: 2
