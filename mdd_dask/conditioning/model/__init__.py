"""The covariances of the fields, plain and of the water layer, and what they predict."""
