# CAWF's scalars, learned from clean images with synthetic noise. They start at the paper's values.
model:
  model:
    class_path: torchpatch.CAWF
  losses: {log_mse: 1.0}
  scalar_learning_rate: 0.05
data:
  sigma_8bit: 25
  crop_size: 48
  batch_size: 4
  steps_per_epoch: 50
trainer:
  max_steps: 100
  default_root_dir: runs/cawf_supervised
