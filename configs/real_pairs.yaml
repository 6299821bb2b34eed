# Adapts the default denoiser to your camera or microscope, under the noise model that `torchpatch denoise` applies.
# Add --data.noisy_dir FOLDER --data.clean_dir FOLDER, and --data.channels 3 for colour.
model:
  model:
    class_path: torchpatch.Blind
    init_args:
      denoiser: {class_path: torchpatch.WienerNet}
  losses: {log_mse: 1.0}
  learning_rate: 0.0001
  scalar_learning_rate: 0.002
  warmup_steps: 20
data:
  crop_size: 80
  batch_size: 2
  steps_per_epoch: 100
trainer:
  max_steps: 400
  default_root_dir: runs/real_pairs
