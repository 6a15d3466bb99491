"""The common cycles in compiled code, with a sample in each vector lane."""
