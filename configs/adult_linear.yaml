# Another hypothesis class, chosen columns, and one of Lightning's callbacks.
#   omnitorch fit --config configs/adult_linear.yaml
seed_everything: 0
data:
  path: omnitorch:adult
  target: y
  features: [age, education_num, occupation, marital_status, capital_gain, hours_per_week]
  categorical: [education_num]  # numbers that are codes
  groups: [sex]
  # For a table that has a model's predictions, name their column, and no network is trained:
  # score: risk
  # scale: probs  # or percent, or logits
  # weight: sampling_weight
model:
  hypotheses:
    class_path: Linear  # or MLP, Trees or Stumps
    init_args:
      steps: 40
trainer:
  max_epochs: 12
  default_root_dir: runs/adult_linear
  callbacks:
    - class_path: EarlyStopping
      init_args:
        monitor: heldout_log_loss
        patience: 2
