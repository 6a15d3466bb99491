# Longer training, longer tuning and a longer comparison than the defaults.
training:
  epochs: 16
evaluation:
  episodes: 3
  steps: 2000
  endurance: 20000
  tuning_episodes: 4
  tuning_trials: 60
  mpc_tuning_trials: 12
  timed_decisions: 100
