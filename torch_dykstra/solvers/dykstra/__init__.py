"""Dykstra's algorithm (Boyle and Dykstra 1986) and its variants, in one loop, in torch."""

from .loop import run
from .request import Cycled, Request

__all__ = ["Cycled", "Request", "run"]
