"""The default learner: Algorithm 5's game, anchored at a base model and cross-fitted."""
