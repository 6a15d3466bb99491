"""Orbit feedback for a synchrotron, by a network that ends in the projection layer.

Run it as `python -m train --out DIR`.
"""

from train.files.response import read_response

__all__ = ["read_response"]
