"""The projection in standard operators, which `torch.onnx.export` records in place of ours.

`table.py` picks the solver: a formula from `direct.py`, the search of `one_row.py`, or else
`conjugate_gradients.py` in the stages of `continuation.py`. `certificates.py` judges the last two.

Nothing here may branch on a value. Tensors keep the batch axes of `z`, whose sizes are unknown.
"""

from .table import solve

__all__ = ["solve"]
