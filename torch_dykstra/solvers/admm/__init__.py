"""admm"""

from .solver import row

__all__ = ["row"]
