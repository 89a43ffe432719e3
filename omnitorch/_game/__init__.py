"""The players of the paper's game: APCAL, Frank-Wolfe and the weak agnostic learners."""
