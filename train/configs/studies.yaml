# Enough tuning, and a long enough comparison, for the studies to resolve about 1%.
training:
  steps: 1000
evaluation:
  steps: 2000
  tuning_steps: 1200
  tuning_trials: 30
  mpc_tuning_trials: 10
