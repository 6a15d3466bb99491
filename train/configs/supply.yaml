# Each cell's magnets share a supply, which limits their summed kick and so couples them.
ring:
  supply: 0.15
training:
  steps: 1500
evaluation:
  steps: 1500
  tuning_steps: 1500
  tuning_trials: 50
