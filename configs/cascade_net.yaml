# Rebuilds torchpatch/weights/cascade_net.pt, with --data.clean_dir DATA/train400. See docs/cascade.md.
model:
  class_path: train.cascade_net.CorrectorModule
  init_args:
    model:
      class_path: torchpatch.CascadeNet
      init_args: {pretrained: false}
    learning_rate: 0.003
    weight_decay: 0.02
    warmup_steps: 100
data:
  class_path: train.cascade_net.CachedCascadeData
  init_args:
    sigma: [4, 65]
    crop_size: 180
    piece_size: 48
    batch_size: 12
    steps_per_epoch: 1000
    crops_per_step: 1.2
    validation_share: 0.05
trainer:
  max_steps: 30000
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  log_every_n_steps: 100
  default_root_dir: runs/cascade_net
  callbacks:
    - class_path: torchpatch.lightning.ImageLogger
      init_args: {count: 0}  # the batches hold features, not pictures
