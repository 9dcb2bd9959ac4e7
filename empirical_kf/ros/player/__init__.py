"""player_node, and the other ways in which a recording is played to the nodes."""
