"""Bad traces, gaps and offset limits."""
