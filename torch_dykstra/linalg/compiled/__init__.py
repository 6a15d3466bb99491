"""Linear algebra for the kernels. Each way to solve a symmetric system has one kind of matrix:

- small and dense: `cholesky.py`;
- normal equations with a narrow band: `banded.py`; or with a wide one: `conjugate_gradients.py`;
- normal equations with one pattern for all samples, a sample to a vector lane: `skyline.py`;
- sparse and quasi-definite: `ldl.py`, after `minimum_degree.py` and `symbolic.py`.

`sparse_rows.py` is the matrix of `banded.py` and `conjugate_gradients.py`. `symmetric.py` finds the
eigenvalues of a small dense matrix.
"""
