# cnn.yaml with the whiteness term beside the MSE, which is near 0.001 here.
model:
  model:
    class_path: torchpatch.lightning.ResidualCNN
  losses: {mse: 1.0, whiteness: 0.001}
  learning_rate: 0.005
  warmup_steps: 20
data:
  sigma_8bit: 25
  crop_size: 40
  batch_size: 4
  steps_per_epoch: 250
trainer:
  max_steps: 1000
  gradient_clip_val: 0.01
  default_root_dir: runs/cnn_whiteness
