"""From data to a model: the objective, its solution and the choice of settings."""
