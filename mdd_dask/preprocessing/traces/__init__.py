"""What is done in time, trace by trace, before the transform."""
