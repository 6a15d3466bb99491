"""The projection in standard operators, which `torch.onnx.export` records in place of ours."""

from .choose import solve

__all__ = ["solve"]
