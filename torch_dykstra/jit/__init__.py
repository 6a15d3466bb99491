"""Compiled CPU code: arrays in, arrays out.

An array whose first axis has length 1 is shared by the batch. Each entry point takes its tasks
from a queue, so that several threads can run it at once.
"""
