"""Each sensor's declaration, its measurement function and its compiled twin."""
