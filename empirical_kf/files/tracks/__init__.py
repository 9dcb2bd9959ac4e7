"""Track folders: which files hold what, and how they are read together."""
