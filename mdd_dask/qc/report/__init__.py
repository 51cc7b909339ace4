"""Draw labelled arrays that are at hand, and write the report. Nothing here opens an input."""
