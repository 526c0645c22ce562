"""Training policies with Stable-Baselines3, and exporting them as weights files.

`training.train` starts one `run.Run` for each seed, and `trainer.train_seed` carries it out.
"""
