"""The comparison of the controllers, as figures, tables and pictures."""
