accelerator: auto
devices: 2
