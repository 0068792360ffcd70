"""The mathematics, on plain arrays: how a model is declared, the built-in models, equilibria and solvers."""
