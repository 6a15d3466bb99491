"""Each file is one way to solve a problem. `choose.py` has the table that picks among them."""
