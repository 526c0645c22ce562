"""Running a trigger, its learner and its controller in the user's own control loop."""
