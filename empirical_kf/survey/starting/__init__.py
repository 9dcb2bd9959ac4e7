"""Find the layouts that are worth solving in full, on a small network."""
