"""χ⁰ by each algorithm, ε and W."""
