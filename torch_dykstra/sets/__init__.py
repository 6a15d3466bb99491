"""The convex sets, one kind to a file."""
