"""Predict how well a layout of anchors will do, before they are mounted. See docs/plan.md."""
