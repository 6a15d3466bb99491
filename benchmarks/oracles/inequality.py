"""The reference for a matrix inequality, from SCS, which the layer never calls."""

import numpy as np
import scs
from scipy import sparse

from benchmarks.problems import Answer, Array, Inequalities

TOLERANCE = 1e-13
# The Jacobian is symmetric, so the gradient is a central difference along the cotangent.
STEP = 1e-5


def reference(problems: Inequalities) -> Answer:
    order, size = problems.inequality.F.shape[1], problems.z.shape[1]
    A, b = problems.inequality.conic(np.triu_indices(order))
    data = {"P": sparse.eye_array(size, format="csc"), "A": A, "b": b}

    def project(z: Array) -> Array:
        settings = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "verbose": False}
        found = scs.solve(data | {"c": -z}, {"l": 2 * size, "s": [order]}, **settings)
        if found["info"]["status"] != "solved":
            raise RuntimeError(f"the reference ended as {found['info']['status']}")
        return found["x"]

    x, ahead, behind = (
        np.array([project(z) for z in problems.z + step * problems.cotangent])
        for step in (0, STEP, -STEP)
    )
    return Answer(x, (ahead - behind) / (2 * STEP))
