# Starts the default Estimator on harmonic frequencies, when the path count is given.
format: 1
model:
  layers: 2
  norm: linf  # half the blocks of l2, and as good a start
  sign_steps: 1
  channel_weight: 0  # only its moments are used
  leakage_weight: 5
  decay_steps: 600  # max_epochs x steps_per_epoch
data:
  geometry:
    n_rx: 8
    n_tx: 8
    n_freq: 4
  n_paths: [1, 6]
  snr_db: [0, 30]
  gains: [fading, fading, fading, equal, delayed]
  batch_size: 32
  steps_per_epoch: 100
  seed: 1
trainer:
  max_epochs: 6
  default_root_dir: runs/harmonic-starter
