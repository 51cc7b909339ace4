"""The parts of `workflows/paper_tables.py`."""
