# Every key of the default task, as the first release took them. With this, `torchvi fit` wrote
# format1.ckpt, from which `torchvi predict` turned y.csv into x.csv. Later releases must read both.
task: recovery
model:
  steps: 7
  method: adaptive
  learn_matrix: false
  learning_rate: 3e-2
data:
  signals: null
  A: null
  rows: 8
  columns: 12
  density: 0.2
  snr: 30
  measurements: null
  batch_size: 16
  seed: 1
trainer:
  max_steps: 20
