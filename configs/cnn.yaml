# A small CNN on the MSE alone: the baseline for cnn_whiteness.yaml and cnn_wdm.yaml.
model:
  model:
    class_path: torchpatch.lightning.ResidualCNN
  losses: {mse: 1.0}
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
  default_root_dir: runs/cnn
