"""Episodes, evaluation, sweeps, tuning, statistics and result files."""
