# The default layer on the standard benchmark. These are the defaults: `torchvi fit` does the same.
task: recovery
model:
  method: adaptive
  steps: 16
  learning_rate: 3e-2
data:
  rows: 250
  columns: 500
  density: 0.1
  snr: 40
  batch_size: 128
