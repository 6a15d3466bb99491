# The run behind the headline table: longer training, longer tuning and a longer comparison.
training:
  epochs: 8
  steps: 1500
  batches: 150
evaluation:
  episodes: 4
  steps: 2500
  endurance: 20000
  tuning_episodes: 3
  tuning_steps: 2000
  tuning_trials: 80
  mpc_tuning_trials: 20
  timed_decisions: 100
