"""What is decided about the position: its start, its hypotheses, and the faults of anchors."""
