"""noise_model_node: it keeps what it hears, and learns in another process."""
