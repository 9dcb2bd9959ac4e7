"""Check measurements, match their ids, and put them in order of time."""
