"""Policy for the position: its start, and the hypotheses that are worth trying."""
