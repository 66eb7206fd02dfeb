# ChannelADMM for the millimetre scenario. Few beams and high SNRs need more layers.
format: 1
model:
  weights: learned
  layers: 14
  learning_rate: 0.006
  decay_steps: 2000  # max_epochs x steps_per_epoch
data:
  model: millimetre
  snr_db: [-5, 25]
  batch_size: 8
  steps_per_epoch: 500
  seed: 1
trainer:
  max_epochs: 4
  default_root_dir: runs/channel-millimetre
