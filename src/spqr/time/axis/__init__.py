"""A time column: reading it, finding its cycles, and the inputs that it gives."""
