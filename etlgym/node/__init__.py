"""What would run beside a real robot: jobs, the control law, and what a trigger reads."""
