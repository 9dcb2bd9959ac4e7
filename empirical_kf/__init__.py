"""State estimation with noise models learned from recordings. See docs/python.md."""

__version__ = '0.2.0'
