# A CT layer, trained on drawn bodies with few views and random noise.
task: imaging
model:
  steps: 12
data:
  modality: ct
  views: [10, 45] # On 64 × 64 pixels. A larger image needs more views in proportion.
  noise: [0.01, 0.5] # A line integral across the body is about 30.
trainer:
  max_steps: 800
  limit_val_batches: 2
