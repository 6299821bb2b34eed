# cnn.yaml with the WDM term beside the MSE. The two have the same units.
model:
  model:
    class_path: torchpatch.lightning.ResidualCNN
  losses: {mse: 1.0, wdm: 0.5}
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
  default_root_dir: runs/cnn_wdm
