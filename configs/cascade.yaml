# Rebuilds torchpatch/weights/cascade.pt, with --data.clean_dir DATA/train400. See docs/cascade.md.
model:
  model:
    class_path: torchpatch.Cascade
    init_args: {pretrained: false}
  losses: {log_mse: 1.0}
  scalar_learning_rate: 0.07
  warmup_steps: 10
data:
  class_path: train.cascade_data.GreyAndColourData
  init_args:
    sigma: [4, 70]
    colour_share: 0.2
    crop_size: 96
    batch_size: 1
    validation_size: 96
    steps_per_epoch: 450
trainer:
  max_steps: 1800
  gradient_clip_val: 0.05
  num_sanity_val_steps: 0
  default_root_dir: runs/cascade
