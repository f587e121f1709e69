"""Tables beyond memory, read in pieces exactly as they would be whole."""
