"""filter_node: live sensors in; estimates, transforms, markers and diagnostics out."""
