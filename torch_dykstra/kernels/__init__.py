"""Compiled code for each kind of processor, named for its algorithm."""
