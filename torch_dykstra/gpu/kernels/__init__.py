"""Triton kernels, tensors in and tensors out. Importing any module here imports Triton.

A program keeps its samples in registers, and takes the same steps for all of them under masks.
"""
