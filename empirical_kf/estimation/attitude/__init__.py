"""Policy for the attitude: when to start it, and when to align it again."""
