# NLM's bandwidth, learned from a poor start with no clean image. For your own images, add --data.noisy_dir FOLDER.
model:
  model:
    class_path: torchpatch.NLM
    init_args: {bandwidth: 2.0}
  losses: {whiteness: 1.0}
  scalar_learning_rate: 0.1
data:
  crop_size: 96
  batch_size: 4
  steps_per_epoch: 25
trainer:
  max_steps: 100
  default_root_dir: runs/nlm_whiteness
