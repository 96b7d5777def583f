"""What is learnt from a pilot: the search, and the families of fitted proposals."""
