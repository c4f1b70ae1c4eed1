# An MRI layer, trained on drawn images with random coils, masks and noise.
task: imaging
model:
  steps: 8
data:
  modality: mri
trainer:
  max_steps: 1000
  limit_val_batches: 2
