"""NumPyro's and Distrax's distributions, as measures of ours."""
