# The default network for one line whose elements lie on no grid. The relaxation interpolates them
# from a longer line, whose ends nothing measures, so the layers must learn to fill those in.
format: 1
model:
  layers: 10
  sign_steps: 1
  channel_weight: 0.3
  leakage_weight: 1
  decay_steps: 1500  # max_epochs x steps_per_epoch
data:
  geometry:
    rx_positions: [0, 4.3e-3, 10.9e-3, 14.2e-3, 19.8e-3, 25.6e-3, 28.7e-3, 34.5e-3, 39.1e-3]
    n_freq: 4
    band: [25.2e9, 30.8e9]
  n_paths: [1, 3]
  snr_db: [5, 35]
  gains: [fading, fading, equal, delayed]
  gap: 0.15
  batch_size: 16
  steps_per_epoch: 100
  validation_size: 64
  seed: 1
trainer:
  max_epochs: 15
  default_root_dir: runs/uneven
