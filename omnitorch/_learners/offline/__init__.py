"""The paper's offline algorithms, with its own settings."""
