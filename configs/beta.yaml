# ProjSM's penalty β, one a step, for multi-block problems, learned from the residual alone.
task: solver
model:
  solver: ProjSM
  steps: 80
  learn: [beta]
  loss: residual
  learning_rate: 0.15
data:
  blocks: 3
  spread: 1000
  batch_size: 64
trainer:
  max_steps: 400
