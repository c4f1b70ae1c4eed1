# The LASSO penalty, learned from the error on held-out measurements by the implicit gradient.
task: penalty
model:
  penalty: 0.3
data:
  snr: 20
  batch_size: 32
trainer:
  max_steps: 100
