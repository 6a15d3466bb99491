"""Goldfarb and Idnani's method (1983) for a few variables, with a sample in each vector lane.

It keeps the paper's two operators as dense matrices: H projects onto the moves that leave the
members tight, and N* gives the multipliers. To add or drop a member is a rank-one update of both,
so lanes that differ can still take their steps together, as they could not with a triangle.

1. Start from z, with the entries that are fixed, or far beyond a bound, on it (`steps.start`).
2. Choose a violated constraint, compute the step, and add it or drop the member that blocks it,
   until none is violated (`steps.iterate`).
3. Test the KKT conditions, and refine the lanes that fail (`refinement.py`).

`adjoint.py` projects the gradient onto the active constraints.

It gives up where the general kernel does, and also if the sample's scales differ by more than
float64 has digits. The general kernel then has its turn.
"""
