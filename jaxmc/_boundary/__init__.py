"""The part of a derivative that comes from a jump which the parameters move."""
