# Enough tuning, and a long enough comparison, for the studies to resolve about 1%.
evaluation:
  steps: 2000
  mpc_tuning_trials: 10
