"""A baseline and a monitor survey, taken together through the stages of a run."""
