"""A time column: reading it, finding its steps, cycles and series, and the inputs that it gives."""
