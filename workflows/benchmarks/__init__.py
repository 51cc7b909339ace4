"""The sections of `workflows/benchmark.py`."""
