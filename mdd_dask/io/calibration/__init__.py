"""A calibration as CSV tables, which users check, edit and bring."""
