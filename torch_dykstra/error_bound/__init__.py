"""A proved upper bound on the distance from any point to the projection.

The point itself may be poor evidence: it may be cut short, or have no multipliers at all. So the
problem is solved again in float64, and that answer `w` serves as a witness. The witness is not
trusted. Its own error is bounded from the optimality conditions, on the caller's data, and then
`‖x - x*‖ ≤ ‖x - w‖ + ‖w - x*‖`.
"""

from .witness import error_bound

__all__ = ["error_bound"]
