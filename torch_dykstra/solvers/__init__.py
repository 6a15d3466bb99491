"""Each folder is one algorithm. `protocol.py` says what one must offer, and `table.py` picks."""
