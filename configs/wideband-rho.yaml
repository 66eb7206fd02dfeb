# As wideband, with only the penalties learned.
format: 1
model:
  layers: 10
  sign_steps: 3
  learn: rho
  leakage_weight: 1
  decay_steps: 500  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 12
    n_tx: 12
    n_freq: 8
    band: [25.2e9, 30.8e9]
    spacing: 4.867e-3
  n_paths: [1, 6]
  snr_db: [0, 30]
  gains: [fading, equal, delayed]
  batch_size: 8
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 5
  default_root_dir: runs/wideband-rho
