"""What is learnt from a pilot: the families of fitted proposals."""
