# As harmonic-chain, for all other frequencies, and trained with masks and pilots too.
format: 1
model:
  layers: 1
  norm: linf
  sign_steps: 1
  target: angles
  learn: chain
  start_from: wideband-starter
  leakage_weight: 20
  learning_rate: 0.03
  decay_steps: 300  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 10
    n_tx: 10
    n_freq: 4
    band: [25.2e9, 30.8e9]
    spacing: 4.867e-3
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
