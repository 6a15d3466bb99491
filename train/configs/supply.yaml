# Each cell's magnets share a supply, which limits their summed kick and so couples them.
ring:
  supply: 0.15
evaluation:
  steps: 1500
