"""Control laws, and the error bounds that go with computed-torque control."""
