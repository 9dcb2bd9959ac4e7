"""Benchmarks. Run each as `python -m benchmark.<name>` from the checkout."""
