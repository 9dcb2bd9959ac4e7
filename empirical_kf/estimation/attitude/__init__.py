"""Policy for the attitude: mistakes in the set-up, and what shows them."""
