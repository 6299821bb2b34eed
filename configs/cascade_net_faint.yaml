# The last step to torchpatch/weights/cascade_net.pt: faint noise on grainy scenes, and more colour. See docs/cascade.md.
model:
  class_path: train.cascade_net.CorrectorModule
  init_args:
    model:
      class_path: torchpatch.CascadeNet
    learning_rate: 0.0006
    weight_decay: 0.01
    warmup_steps: 200
data:
  class_path: train.cascade_net.CachedCascadeData
  init_args:
    sigma: [4, 70]
    sensor_share: 0.35
    colour_share: 0.25
    faint_share: 0.25
    seed: 1
    crop_size: 168
    piece_size: 48
    batch_size: 20
    steps_per_epoch: 2000
    crops_per_step: 1.3
    validation_share: 0.05
trainer:
  max_steps: 12000
  precision: bf16-mixed  # use 32-true on a processor that has no bfloat16
  num_sanity_val_steps: 0
  log_every_n_steps: 100
  default_root_dir: runs/cascade_net_faint
  callbacks:
    - class_path: torchpatch.lightning.ImageLogger
      init_args: {count: 0}  # the batches hold features, not pictures
