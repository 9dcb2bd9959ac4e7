"""Watch the filter, and name faults with their remedy. Nothing here changes the state."""
