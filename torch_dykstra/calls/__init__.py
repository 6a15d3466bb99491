"""What a public call does: check and lower its arguments, run the operator, and report."""
