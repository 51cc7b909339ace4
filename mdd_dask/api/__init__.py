"""What users call. Importing this loads nothing, so that the stages start without xarray."""
