# A fast solver of the semidefinite problem itself, trained toward its optimum.
format: 1
model:
  layers: 10
  target: optimum
  channel_weight: 3
  decay_steps: 1500  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 8
    n_tx: 8
    n_freq: 4
  n_paths: [2, 4]
  snr_db: [10, 20]
  gains: [fading]
  gap: 0.1
  spread_db: 0
  batch_size: 8
  steps_per_epoch: 100
  validation_size: 32
  seed: 1
trainer:
  max_epochs: 15
  default_root_dir: runs/optimum
