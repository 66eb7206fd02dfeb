# The default ChannelADMM, for any geometry. Each step draws new arrays, and a way to measure them.
format: 1
model:
  weights: learned
  layers: 8
  learning_rate: 0.006
  decay_steps: 7000  # max_epochs x steps_per_epoch
data:
  snr_db: [-5, 27]
  measurements: [whole, whole, whole, whole, whole, whole, whole, whole, whole, whole, whole,
                 mask, mask, mask, subcarriers, subcarriers, comb, beams, beams, paired]
  batch_size: 3
  steps_per_epoch: 500
  validation_size: 24
  seed: 1
trainer:
  max_epochs: 14
  default_root_dir: runs/channel
