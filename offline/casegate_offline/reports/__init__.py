"""The HTML reports of `replay` and `results`, and the paper's experiments."""
