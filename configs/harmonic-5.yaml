# As harmonic, with 5 layers.
format: 1
model:
  layers: 5
  sign_steps: 1
  leakage_weight: 3
  decay_steps: 1500  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 8
    n_tx: 8
    n_freq: 4
  n_paths: [1, 6]
  snr_db: [0, 30]
  gains: [fading, fading, fading, equal, delayed]
  batch_size: 24
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 15
  default_root_dir: runs/harmonic-5
