"""`Auto`: a pilot that learns several ways of sampling, and races them."""
