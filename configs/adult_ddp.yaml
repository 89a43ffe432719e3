# Adult on two CPU processes. Each takes a shard of the rows, and the first writes the results.
#   omnitorch fit --config configs/adult_ddp.yaml
seed_everything: 0
data:
  path: omnitorch:adult
  target: y
  groups: [sex, race, age]
  base_fraction: 0.3
  test_fraction: 0.3
trainer:
  accelerator: cpu
  strategy: ddp
  devices: 2
  max_epochs: 12
  default_root_dir: runs/adult_ddp
