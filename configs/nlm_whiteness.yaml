# NLM's bandwidth, learned with no clean image. For your own images, add --data.noisy_dir FOLDER.
model:
  model:
    class_path: torchpatch.NLM
    init_args: {distance: wdm}
  losses: {whiteness: 1.0}
data:
  crop_size: 96
  batch_size: 4
  steps_per_epoch: 25
trainer:
  max_steps: 100
  default_root_dir: runs/nlm_whiteness
