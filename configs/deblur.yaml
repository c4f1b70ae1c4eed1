# A deblurring layer, trained on drawn images with random blurs and noise.
task: imaging
model:
  steps: 8
data:
  modality: blur
  size: 50 # With the blur's reach of 7 on each side, FFTs have the size 64.
  batch_size: 2
trainer:
  max_steps: 600
  limit_val_batches: 2
