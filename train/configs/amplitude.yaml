# Magnets so weak that their amplitude limits bind as well as their slew-rate limits.
slow:
  amplitude: 0.04
fast:
  amplitude: 0.06
evaluation:
  steps: 1500
