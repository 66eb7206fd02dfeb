# The default of a FixedEstimator on harmonic frequencies: one layer and the chain's own numbers.
format: 1
model:
  layers: 1
  norm: linf
  sign_steps: 1
  target: angles
  learn: chain
  start_from: wideband-starter
  leakage_weight: 5
  learning_rate: 0.03
  decay_steps: 400  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 8
    n_tx: 8
    n_freq: 4
  n_paths: [2, 6]
  snr_db: [0, 30]
  gap: 0.01  # so that the twins have close paths to part
  gains: [fading, fading, fading, equal, delayed]
  same_count: true
  batch_size: 32
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 4
  default_root_dir: runs/harmonic-chain
