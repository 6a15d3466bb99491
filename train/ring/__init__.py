"""The simulated ring: its optics, its limits, its disturbances and the closed loop."""
