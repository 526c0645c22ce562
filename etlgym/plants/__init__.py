"""Plants, from MuJoCo models or from equations, and their reference trajectories."""
