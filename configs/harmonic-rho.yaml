# As harmonic, with only the penalties learned.
format: 1
model:
  layers: 10
  sign_steps: 3
  learn: rho
  leakage_weight: 1
  decay_steps: 600  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 8
    n_tx: 8
    n_freq: 4
  n_paths: [1, 6]
  snr_db: [0, 30]
  gains: [fading, fading, fading, equal, delayed]
  batch_size: 16
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 6
  default_root_dir: runs/harmonic-rho
