# A small CNN that predicts NLM's bandwidth at each pixel, trained through the filter.
model:
  model:
    class_path: torchpatch.lightning.BandwidthCNN
    init_args:
      denoiser: {class_path: torchpatch.NLM}
  losses: {mse: 1.0}
  learning_rate: 0.005
  scalar_learning_rate: 0.01
  warmup_steps: 20
data:
  sigma_8bit: 25
  crop_size: 48
  batch_size: 4
  steps_per_epoch: 250
trainer:
  max_steps: 1000
  default_root_dir: runs/nlm_bandwidth_cnn
