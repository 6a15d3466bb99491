# Magnets so weak that their amplitude limits bind as well as their slew-rate limits.
slow:
  amplitude: 0.04
fast:
  amplitude: 0.06
training:
  steps: 1500
evaluation:
  steps: 1500
  tuning_steps: 1500
  tuning_trials: 50
