# As harmonic-chain, for all other frequencies, and trained with masks and pilots too.
format: 1
model:
  layers: 1
  norm: linf
  sign_steps: 1
  target: angles
  learn: chain
  start_from: wideband-starter
  leakage_weight: 5
  learning_rate: 0.02
  decay_steps: 300  # max_epochs x steps_per_epoch
data:
  geometry:
    # One line is uneven. A layer that has seen only even lines fails on the others.
    rx_positions: [0, 4.4e-3, 10.3e-3, 14.2e-3, 20.1e-3, 24.0e-3, 28.7e-3, 34.9e-3, 38.6e-3, 43.8e-3]
    tx_positions: [0, 4.8e-3, 9.6e-3, 14.4e-3, 19.2e-3, 24.0e-3, 28.8e-3, 33.6e-3]
    n_freq: 4
    band: [25.2e9, 30.8e9]
  n_paths: [2, 5]
  snr_db: [0, 30]
  gap: 0.01
  measurements: [whole, whole, mask, beams, paired]
  measured: [0.4, 1]
  same_count: true
  batch_size: 16
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 3
  default_root_dir: runs/wideband-chain
