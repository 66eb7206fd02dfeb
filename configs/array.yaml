# Learns a real array from your captures: add --data.file captures.npz
format: 1
model:
  parts: auto
data:
  batch_size: 64
  steps_per_epoch: 50
trainer:
  max_epochs: 4
  default_root_dir: runs/array
