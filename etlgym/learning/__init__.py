"""Online learners of f: their interface, the built-in ones, and GP hyperparameters and bounds."""
