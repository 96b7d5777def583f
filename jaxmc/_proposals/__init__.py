"""What a pilot fits: mixtures, axis maps, rotations and bins."""
