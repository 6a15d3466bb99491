format: 2
seed: 0
response: ring.npy
plane: vertical
slow:
  bandwidth: 200.0
  amplitude: 0.01
  rate: 0.001
  choice: nearest
fast:
  bandwidth: 8000.0
  amplitude: 0.02
  rate: 0.002
  columns: 6-8
ring:
  sample_rate: 100000.0
  delay: 3
  supply: null
  cells: 3
  calibration_error: 0.01
  response_scale: 1.0
disturbance:
  ground: 0.05
  ground_cutoff: 500.0
  lines:
  - 50.0
  - 120.0
  - 310.0
  line: 0.01
  steps_per_second: 100.0
  step: 0.1
  noise: 0.01
control:
  observer_gain: 0.6
  horizon: 4
  move_weight: 3.0
  effort_weight: 1.0e-06
  terminal_weight: 1.4
  terminal_delay: 120
  terminal_corner: 0.3
network:
  layers: 1
  modes: 32
  gradient: exact
  penalty: 1.0
training:
  epochs: 3
  episodes: 8
  steps: 60
  stretch: 60
  batches: 2
  batch_size: 12
  learning_rate: 0.15
  processes: 1
evaluation:
  episodes: 2
  steps: 60
  endurance: 20
  tuning_episodes: 2
  tuning_steps: 40
  tuning_trials: 5
  mpc: false
  mpc_tolerance: 0.1
  mpc_tuning_trials: 2
  timed_decisions: 5
