"""noise_model_node: it keeps what it receives, and learns in another process."""
