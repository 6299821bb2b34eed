# A small CNN with one NonLocal block. With `nonlocal_after: []` it is the plain CNN to compare with.
model:
  model:
    class_path: torchpatch.lightning.ResidualCNN
    init_args: {depth: 6, nonlocal_after: [4]}
  losses: {mse: 1.0}
  learning_rate: 0.01
  warmup_steps: 20
data:
  sigma_8bit: 25
  crop_size: 44
  batch_size: 4
  steps_per_epoch: 250
trainer:
  max_steps: 1250
  gradient_clip_val: 0.01
  default_root_dir: runs/cnn_nonlocal
