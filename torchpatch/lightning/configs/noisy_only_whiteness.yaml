# noisy_only.yaml with the W-score as a second term. What the CNN removes is whiter, and its PSNR is no higher.
model:
  model:
    class_path: torchpatch.lightning.ResidualCNN
    init_args: {width: 24, depth: 6}
  losses:
    recorruption:
      class_path: torchpatch.lightning.LossTerm
      init_args:
        loss:
          class_path: torchpatch.RecorruptionLoss
          init_args: {whiteness_weight: 0.1, relative: true}
  learning_rate: 0.004
  warmup_steps: 20
data:
  crop_size: 40
  batch_size: 4
  steps_per_epoch: 150
trainer:
  max_steps: 3000
  gradient_clip_val: 1.0
  default_root_dir: runs/noisy_only_whiteness
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: best, monitor: val/loss, enable_version_counter: false}
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false, save_on_train_epoch_end: true}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: val/loss, patience: 8, strict: false}
