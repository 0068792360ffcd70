"""How a model is declared, and how the values that a user gives become its inputs."""
