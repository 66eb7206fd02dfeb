# As harmonic, with the exact projection in every layer.
format: 1
model:
  layers: 10
  leakage_weight: 1
  decay_steps: 800  # max_epochs x steps_per_epoch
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
  max_epochs: 8
  default_root_dir: runs/harmonic-eigh
