"""Proofs that a point is optimal, that the sets are empty, or that there is no minimum."""
