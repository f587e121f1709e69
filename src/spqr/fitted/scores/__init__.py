"""How well predictions match the outcomes."""
