"""A user's function as a traced program: its reading, its rewrites and the cache."""
