"""fleet_node, which runs a filter for each of many independent tags."""
