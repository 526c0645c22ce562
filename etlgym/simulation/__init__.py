"""Everything that knows the true state: one step of the loop, its cost and its trace."""
