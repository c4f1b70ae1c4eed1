# 16 layers of ProjSM that learn their penalty parameters, on the standard benchmark.
model:
  method: projsm
  steps: 16
