"""Πnet: a fixed number of Douglas-Rachford iterations, compiled and called in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pinet
import torch

from benchmarks.problems import Array, Problems, to_dense
from benchmarks.timing import Pass

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", torch.get_default_device().type)
# Every pass waits for its result, so handing it to another thread would only add delay.
jax.config.update("jax_cpu_enable_async_dispatch", False)


def prepare(problems: Problems, iterations: int, sigma: float, backward_iterations: int) -> Pass:
    layer = _layer(problems)

    def project(z: jax.Array) -> jax.Array:
        point = pinet.ProjectionInstance(x=z[..., None])
        answer, _ = layer.call(
            y_raw=point, sigma=sigma, n_iter=iterations, n_iter_bwd=backward_iterations
        )
        return answer.x[..., 0]

    @jax.jit
    def both_ways(z: jax.Array, cotangent: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, pull_back = jax.vjp(project, z)
        return x, pull_back(cotangent)[0]

    z, cotangent = jnp.asarray(problems.z), jnp.asarray(problems.cotangent)
    return lambda: jax.block_until_ready(both_ways(z, cotangent))


def _layer(problems: Problems) -> pinet.Project:
    A = jnp.array(to_dense(problems.A), ndmin=3)
    # Rows of unit length need several times fewer iterations.
    lengths = jnp.linalg.norm(A, axis=2, keepdims=True)
    A = A / lengths
    lower, upper = _columns(problems.lower) / lengths, _columns(problems.upper) / lengths
    equal = problems.lower[0] == problems.upper[0]
    inequalities = pinet.AffineInequalityConstraint(*(a[:, ~equal] for a in (A, lower, upper)))
    equalities = pinet.EqualityConstraint(A[:, equal], upper[:, equal]) if equal.any() else None
    box = None
    if np.isfinite([problems.box_lower, problems.box_upper]).any():
        sides = _columns(problems.box_lower), _columns(problems.box_upper)
        box = pinet.BoxConstraint(pinet.BoxConstraintSpecification(*sides))
    return pinet.Project(equalities, inequalities, box)


def _columns(vectors: Array) -> jax.Array:
    """One column if the batch shares it, which Πnet then broadcasts."""
    shared = (vectors == vectors[0]).all()
    return jnp.asarray(vectors[: 1 if shared else None, :, None])
