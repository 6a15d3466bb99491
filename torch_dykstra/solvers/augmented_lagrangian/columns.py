"""A number for each sample, as a column, so that it broadcasts against the sample's vectors."""

from torch import Tensor


def peak(values: Tensor) -> Tensor:
    """The largest magnitude."""
    return values.abs().amax(-1, keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def everywhere(mask: Tensor) -> Tensor:
    return mask.all(-1, keepdim=True)
