name: vi
