"""What a run reads and writes: response matrices, settings and its own folder."""
