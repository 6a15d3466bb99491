"""Compiled CPU code: arrays in, arrays out.

An array whose first axis has length 1 is shared by the batch. Each entry point does the tasks
from `first` up to `last`, so that threads can divide them.
"""
