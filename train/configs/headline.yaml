# The run behind the headline table: longer training, longer tuning and a longer comparison.
training:
  epochs: 6
  steps: 1500
  batches: 120
evaluation:
  episodes: 3
  steps: 2000
  endurance: 20000
  tuning_episodes: 3
  tuning_steps: 1500
  tuning_trials: 60
  mpc_tuning_trials: 12
  timed_decisions: 100
