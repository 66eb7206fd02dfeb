"""The trained networks that `UnrolledADMM.pretrained` loads."""
