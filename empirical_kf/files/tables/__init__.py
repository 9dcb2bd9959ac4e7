"""Tables of text: how they are laid out, what their columns hold, and how they are written."""
