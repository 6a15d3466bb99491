"""Side studies, each a function from a machine to its findings.

Run one as `python -m train.studies NAME --out DIR`.
"""
