"""What to integrate against: boxes, distributions, samplers and other libraries' objects."""
