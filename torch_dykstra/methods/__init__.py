"""Dykstra's algorithm and its relatives, in torch operations on any device."""

from .route import run

__all__ = ["run"]
