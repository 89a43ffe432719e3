"""The learners, the predictor that they all return, and its file format."""
