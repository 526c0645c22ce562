"""Tasks, suites, reference trajectories and calibrations: constants that a policy may read."""
