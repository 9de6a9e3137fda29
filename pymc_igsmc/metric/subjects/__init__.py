"""Finding the subjects of a population in a model, and evaluating it subject by subject."""
