"""Ways to lay out points in the unit cube."""
