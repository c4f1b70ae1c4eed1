# 16 layers of CQ that estimate their own radius, on the standard benchmark.
model:
  method: cq
  steps: 16
