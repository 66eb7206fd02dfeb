# ChannelADMM for the published Laplacian channels: 64x16 antennas at one frequency.
format: 1
model:
  weights: learned
  layers: 8
  learning_rate: 0.008
  decay_steps: 2000  # max_epochs x steps_per_epoch
data:
  model: laplacian
  snr_db: [-5, 25]
  batch_size: 8
  steps_per_epoch: 500
  seed: 1
trainer:
  max_epochs: 4
  default_root_dir: runs/channel-laplacian
