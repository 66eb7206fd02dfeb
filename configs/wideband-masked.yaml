# For channels that are measured in part: through masks, beams and paired beams.
format: 1
model:
  layers: 10
  sign_steps: 1
  channel_weight: 0.5
  leakage_weight: 1
  decay_steps: 1200  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 10
    n_tx: 10
    n_freq: 6
    band: [25.2e9, 30.8e9]
    spacing: 4.867e-3
  n_paths: [1, 4]
  snr_db: [5, 30]
  gains: [fading, equal, delayed]
  measurements: [mask, beams, beams, paired]
  measured: [0.3, 1]
  batch_size: 8
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 12
  default_root_dir: runs/wideband-masked
