# The bundled Adult census table. It has no score column, so a base network is trained first.
#   omnitorch fit --config configs/adult.yaml
# Any key can be overridden, as in --trainer.max_epochs 4; --print_config lists them all.
seed_everything: 0
data:
  path: omnitorch:adult  # or a file's path, from the folder where the command runs
  target: y  # 1 for an income over $50K
  groups: [sex, race, age]  # each must come out unbiased; age is cut into five bands
  base_fraction: 0.3  # these rows train the base network
  test_fraction: 0.3  # these give the printed figures; the rest fit the predictor
trainer:
  max_epochs: 12  # an epoch calls each oracle once
  default_root_dir: runs/adult  # each run gets a new folder version_N here
