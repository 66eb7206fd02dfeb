"""Lightning training and sharded prediction, installed as `mfanm_torch.training`."""
