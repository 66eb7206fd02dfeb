# ChannelADMM with the plain atomic norm, on the same channels as the default network.
format: 1
model:
  weights: equal
  layers: 8
  decay_steps: 1500  # max_epochs x steps_per_epoch
data:
  snr_db: [-5, 27]
  measurements: [whole, whole, whole, whole, whole, whole, whole, whole, whole, whole, whole,
                 mask, mask, mask, subcarriers, subcarriers, comb, beams, beams, paired]
  batch_size: 3
  steps_per_epoch: 500
  validation_size: 24
  seed: 1
trainer:
  max_epochs: 3
  default_root_dir: runs/channel-equal
