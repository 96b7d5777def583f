"""A user's function as a jaxpr: its cache, its rewrites and its switches."""
