"""The `empirical-kf` command. See docs/commands.md."""
